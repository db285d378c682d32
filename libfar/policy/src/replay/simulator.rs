//! Memory in which a prefetch takes no time, with the same trace path as the pager's.

use std::io;
use std::time::Duration;

use far_sys::addr::{FrameNo, PageNo, Run, WINDOW_PAGES};
use rustc_hash::FxHashMap;

use super::{Tally, distinct_pages};
use crate::trace::filter::{FilterTable, Source};
use crate::trace::reverse_table::{Owner, PageSize, ReverseTable};
use crate::trace::wake::WakeRule;
use crate::{Access, Memory, Place, Policy, Prefetch, Victims, parking_limit};

/// Cache misses that make a page hot.
const HOT_THRESHOLD: u8 = 4;
/// Time only paces the samples, so these need be no better than typical.
const TIME_PER_PAGE: Duration = Duration::from_micros(1);
const TIME_PER_FAULT: Duration = Duration::from_micros(12);

/// Which accesses a policy is told of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sight {
    /// As in a running program, where most faults are reported late.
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
    wake_rule: WakeRule,
    /// Accesses that the policy has yet to be told of.
    backlog: Vec<Access>,
    now: Duration,
    tally: Tally,
    /// The words of some pages. A trace has none.
    pub contents: FxHashMap<PageNo, Vec<u64>>,
}

impl Simulator {
    pub(super) fn new(capacity: usize, sight: Sight) -> Self {
        let (pages, parked, wake_rule, backlog, now, tally, contents) = Default::default();
        Self { capacity, sight, pages, in_ram: 0, parked, wake_rule, backlog, now, tally, contents }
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
            let was = self.place(access.page);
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
                tap.record([frame].into_iter(), access.thread.into(), access.write);
                tap.flush();
                consumer.drain(&frames, |access| hot = Some(access));
            }
            self.backlog.extend(hot);
            if hot.is_some() && self.wakes(&*policy, access.page, was) {
                self.catch_up(&mut *policy);
            }
            while self.in_ram > self.capacity {
                self.make_room(&mut *policy);
            }
        }
        Ok(self.tally)
    }

    fn wakes(&mut self, policy: &dyn Policy, page: PageNo, was: Place) -> bool {
        let urgent = match was {
            Place::Far => self.wake_rule.is_clustered(page) || policy.is_eager(),
            place => place == Place::Parked,
        };
        self.wake_rule.is_due(1, urgent || self.sight != Sight::Faults)
    }

    fn catch_up(&mut self, policy: &mut dyn Policy) {
        let mut backlog = std::mem::take(&mut self.backlog);
        backlog.drain(..).for_each(|access| policy.observe(access, self));
        self.backlog = backlog;
    }

    /// Returns the page's frame, and whether the access was noticed without any hardware.
    fn access(&mut self, Access { page, write, .. }: Access) -> (FrameNo, bool) {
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
        self.tally.local_faults += u64::from(place == Place::Parked);
        self.now += TIME_PER_FAULT * u32::from(matches!(place, Place::Far | Place::Parked));
        self.tally.hits += u64::from(hit);
        let noticed = match self.sight {
            Sight::Faults => first_write,
            Sight::FaultsAndHits => hit,
            Sight::Everything(_) => false,
        };
        (state.frame, place != Place::Local || noticed)
    }

    fn make_room(&mut self, policy: &mut dyn Policy) {
        self.catch_up(policy);
        let mut victims = Victims::default();
        let wanted = (self.in_ram - self.capacity).max(self.capacity / 128).min(WINDOW_PAGES);
        policy.choose(wanted, self, &mut victims);
        victims.pages.sort_unstable();
        self.tally.evicted_runs += Run::coalesce(victims.pages.iter().copied()).count() as u64;
        if victims.pages.is_empty() {
            let local = self.pages.iter().filter(|(_, state)| state.place == Place::Local);
            local.for_each(|(&page, _)| policy.adopt(page));
        }
        victims.samples.into_iter().for_each(|page| self.park(page));
        self.parked.retain(|page| self.pages[page].place == Place::Parked);
        let overflow =
            self.parked.len().saturating_sub(parking_limit(self.capacity, policy.tripwires()));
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

    fn read(&self, page: PageNo) -> Option<Vec<u64>> {
        self.contents
            .get(&page)
            .filter(|_| matches!(self.place(page), Place::Local | Place::Parked))
            .cloned()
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
