//! Memory in which a prefetch takes no time, with the same trace path as the pager's.

use std::io;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{Tally, distinct_pages};
use crate::trace::filter::{FilterTable, Source};
use crate::trace::reverse_table::{Owner, PageSize, ReverseTable};
use crate::{Access, Memory, Place, Policy, Prefetch, Victims};
use far_sys::addr::{FrameNo, PageNo};

/// Cache misses that make a page hot.
const HOT_THRESHOLD: u8 = 4;
const TIME_PER_PAGE: Duration = Duration::from_micros(1);

/// Which accesses a policy is told of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sight {
    Faults,
    FaultsAndHits,
    /// Also whatever the record unit and the filter table find hot.
    Everything(Source),
}

struct State {
    frame: FrameNo,
    place: Place,
    dirty: bool,
    prefetched: bool,
}

pub(super) struct Simulator {
    capacity: usize,
    sight: Sight,
    pages: FxHashMap<PageNo, State>,
    in_ram: usize,
    /// Oldest first. Some may have left the lot since.
    parked: Vec<PageNo>,
    now: Duration,
    tally: Tally,
}

impl Simulator {
    pub(super) fn new(capacity: usize, sight: Sight) -> Self {
        let (pages, parked, now, tally) = Default::default();
        Self { capacity, sight, pages, in_ram: 0, parked, now, tally }
    }

    pub(super) fn replay(
        mut self,
        mut policy: Box<dyn Policy>,
        accesses: &[Access],
    ) -> io::Result<Tally> {
        let frame_count = distinct_pages(accesses);
        let filter = match self.sight {
            Sight::Everything(Source::CacheMisses) => {
                FilterTable::new(frame_count, Source::CacheMisses, HOT_THRESHOLD)
            }
            _ => FilterTable::new(frame_count, Source::Faults, 1),
        };
        let (frames, (tap, mut consumer)) =
            (ReverseTable::new(frame_count, PageSize::Small)?, crate::trace::connect(0, filter?));
        let mut previous = PageNo::LIMIT;
        for &access in accesses {
            if std::mem::replace(&mut previous, access.page) != access.page {
                self.now += TIME_PER_PAGE;
            }
            let (frame, noticed) = self.access(access);
            let mut hot = noticed.then_some(access);
            if let Sight::Everything(_) = self.sight {
                frames.set(
                    frame,
                    Some(Owner {
                        size: PageSize::Small,
                        shared: false,
                        process: 0,
                        page: access.page,
                    }),
                );
                tap.record([frame].into_iter(), 0, access.write);
                tap.flush();
                consumer.drain(&frames, |access| hot = Some(access));
            }
            if let Some(access) = hot {
                policy.observe(access, &mut self);
            }
            while self.in_ram > self.capacity {
                self.make_room(&mut *policy);
            }
        }
        Ok(self.tally)
    }

    /// Returns the page's frame, and whether the access was noticed without any hardware.
    fn access(&mut self, Access { page, write }: Access) -> (FrameNo, bool) {
        let frame = FrameNo(self.pages.len());
        let fresh = State { frame, place: Place::Nowhere, dirty: true, prefetched: false };
        let state = self.pages.entry(page).or_insert(fresh);
        let (place, hit) = (
            std::mem::replace(&mut state.place, Place::Local),
            std::mem::take(&mut state.prefetched),
        );
        let first_write = write && !std::mem::replace(&mut state.dirty, true);
        self.in_ram += usize::from(matches!(place, Place::Nowhere | Place::Far));
        self.tally.remote_faults += u64::from(place == Place::Far);
        self.tally.pages_in += u64::from(place == Place::Far);
        self.tally.hits += u64::from(hit);
        let noticed = match self.sight {
            Sight::Faults => first_write,
            Sight::FaultsAndHits => hit,
            Sight::Everything(_) => false,
        };
        (state.frame, place != Place::Local || noticed)
    }

    fn make_room(&mut self, policy: &mut dyn Policy) {
        let mut victims = Victims::default();
        policy.choose((self.in_ram - self.capacity).max(self.capacity / 64), self, &mut victims);
        if victims.pages.is_empty() {
            let local = self.pages.iter().filter(|(_, state)| state.place == Place::Local);
            local.for_each(|(&page, _)| policy.adopt(page));
        }
        victims.samples.into_iter().for_each(|page| self.park(page));
        self.parked.retain(|page| self.pages[page].place == Place::Parked);
        let overflow = self.parked.len().saturating_sub((self.capacity / 256).max(8));
        for page in victims.pages.into_iter().chain(self.parked.drain(..overflow)) {
            let state = self.pages.get_mut(&page).expect("a victim has been touched");
            self.in_ram -=
                usize::from(std::mem::replace(&mut state.place, Place::Far) != Place::Far);
            self.tally.pages_out += u64::from(std::mem::take(&mut state.dirty));
            state.prefetched = false;
        }
    }

    /// Hardware sees a page's next use without any such trick.
    fn park(&mut self, page: PageNo) {
        if let Some(state) = self.pages.get_mut(&page).filter(|_| self.sight == Sight::Faults) {
            state.place = Place::Parked;
            self.parked.push(page);
        }
    }
}

impl Memory for Simulator {
    fn capacity(&self) -> usize {
        self.capacity
    }

    fn place(&self, page: PageNo) -> Place {
        self.pages.get(&page).map_or(Place::Nowhere, |state| state.place)
    }

    fn now(&self) -> Duration {
        self.now
    }

    fn latency(&self) -> Duration {
        Duration::ZERO
    }

    fn prefetch(&mut self, order: Prefetch<'_>) {
        for page in order.pages {
            if let Some(state) = self.pages.get_mut(page).filter(|state| state.place == Place::Far)
            {
                let writable = order.for_writing && !order.tripwires.contains(page);
                *state = State { place: Place::Local, dirty: writable, prefetched: true, ..*state };
                self.in_ram += 1;
                self.tally.pages_in += 1;
                self.tally.prefetched += 1;
            }
        }
        order.tripwires.iter().for_each(|&page| self.park(page));
    }

    /// The simulator counts them exactly.
    fn count_hits(&mut self, _: usize) {}
}
