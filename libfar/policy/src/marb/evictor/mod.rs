//! Files each local page by how it was last used, which decides when it is evicted.

mod victims;
mod window_order;

use std::collections::VecDeque;
use std::time::Duration;

use far_sys::addr::{PageNo, WindowNo};
use window_order::WindowOrder;

use super::Parts;
use super::history::{Class, History, MAX_CREDIT, Note, PageId, PageMap};
use super::refault::Refaults;
use super::sampler::Sampler;
use crate::Memory;

/// Rounds of thinning, each of which takes one window in this many. It is a power of two, since a
/// round is read off the low bits of the window's number.
const THINNINGS: usize = 16;

/// Forecasts read on until they name this share of the random pages. The rest are then needed last,
/// and are still dense enough for the clock hand to find.
const MOST_FORESEEN: f64 = 0.85;
/// That share is judged over about this many pages.
const FORESEEN_SPAN: f64 = 2048.0;

pub(super) struct Evictor {
    pub history: History,
    /// Counts the pages that were prefetched.
    pub prefetches: u64,
    /// How many entries of forecasts name each page. Sparing those comes close to Belady's rule.
    next_uses: PageMap<u8>,
    /// The share of the random pages that the clock hand has lately spared for that.
    foreseen_share: f64,
    parts: Parts,
    /// The windows with passed pages, those written for the first time in rounds of thinning, and
    /// those with other kept pages.
    streamed: [WindowOrder; THINNINGS + 2],
    /// Pages that a forecast fetched and has passed, oldest first. They are too few in each window
    /// to be found by sweeping it.
    replayed: VecDeque<PageNo>,
    random: WindowOrder,
    sampler: Sampler,
    /// About how many pages in a row have come back at random after leaving as a stream's, and the
    /// clock at the last.
    scattering: (u64, u64),
    refaults: Option<Refaults>,
    /// To file another page like it would change no order, until victims are next chosen.
    latest_filing: Option<(WindowNo, Class, bool)>,
}

/// A page is safe until this many more have been used, since a program may still be at work just
/// behind where it was last seen. A 32nd of memory is little to withhold, and the bounds keep it
/// above a few objects in a tiny budget and at two windows in a large one.
fn grace(memory: &dyn Memory) -> u64 {
    (memory.capacity() as u64 / 32).clamp(32, 1024)
}

impl Evictor {
    pub(super) fn new(parts: Parts) -> Self {
        let (streamed, replayed, random, sampler) = Default::default();
        Self {
            history: History::new(),
            prefetches: 0,
            next_uses: PageMap::default(),
            foreseen_share: 0.0,
            parts,
            streamed,
            replayed,
            random,
            sampler,
            scattering: (0, 0),
            refaults: parts.refault.then(Refaults::default),
            latest_filing: None,
        }
    }

    pub(super) fn adopt(&mut self, page: PageNo) {
        if self.history.class(page).is_away() {
            self.file(
                page,
                Note { class: Class::Random, credit: 0, used_at: self.history.clock() },
            );
        }
    }

    fn file(&mut self, page: PageNo, mut note: Note) {
        let (window, fresh) = (page.window(), self.history.get(page).used_at == 0);
        if !note.class.is_streamed() || !self.parts.streams_first {
            note.class = Class::Random;
        }
        self.history.set(page, note);
        let filing = Some((window, note.class, fresh));
        if std::mem::replace(&mut self.latest_filing, filing) == filing {
            return;
        }
        // Counting with the bits reversed spreads the windows of any number of rounds evenly.
        let thinning = 1 + (!window.0).reverse_bits() / (usize::MAX / THINNINGS + 1);
        match note.class {
            Class::Passed => self.streamed[0].put_last(window),
            Class::Kept if fresh => self.streamed[thinning].put_last(window),
            Class::Kept => {
                self.streamed[thinning].remove(window);
                self.streamed[THINNINGS + 1].put_last(window);
            }
            _ => self.random.include(window),
        }
        self.sampler.include(window);
    }

    /// A stream has passed `page`, where it was `seen` or else inferred to have been.
    pub(super) fn used_by_stream(&mut self, page: PageNo, seen: bool) {
        let (note, used_at) = (self.history.get(page), self.history.tick());
        self.sampler.end(page);
        let class = match note.class {
            // A scan does not make a hot page cold.
            Class::Random => return self.history.set(page, Note { used_at, ..note }),
            Class::Away | Class::Swept if !seen => return,
            Class::Away if note.used_at == 0 => Class::Kept,
            Class::Away | Class::Prefetched if self.sampler.note_refetch(note.used_at, used_at) => {
                Class::Kept
            }
            Class::Away | Class::Swept | Class::Prefetched | Class::Occupied | Class::Passed => {
                Class::Passed
            }
            Class::Expected | Class::Kept => Class::Kept,
        };
        self.file(page, Note { class, credit: 0, used_at });
    }

    /// A stream that `began` at that time and clock has written `pages` that it fetched. What a
    /// program writes it soon reads, so those are worth more than a window that has been idle for
    /// too long to be part of a loop at the present pace.
    pub(super) fn note_written(
        &mut self,
        pages: usize,
        began: (Duration, u64),
        memory: &dyn Memory,
    ) {
        /// More than one, since no pace is steady.
        const LAPS: f64 = 2.0;
        let (now, ticks) = (memory.now(), (self.history.clock() - began.1).max(1));
        let laps_so_far = ticks as f64 / self.history.footprint() as f64;
        let too_long = now.saturating_sub(began.0).mul_f64(LAPS / laps_so_far);
        if self.sampler.has_idled_since(now.saturating_sub(too_long)) {
            self.sampler.buy(pages);
        }
    }

    /// A forecast has passed `page`, where it was `seen` or else inferred to have been.
    pub(super) fn used_by_forecast(
        &mut self,
        page: PageNo,
        seen: bool,
        is_last_use: bool,
        memory: &dyn Memory,
    ) {
        let note = self.history.get(page);
        if note.class.is_away() && seen {
            return self.used_at_random(page, memory);
        }
        let used_at = self.history.tick();
        if seen {
            self.sampler.end(page);
        }
        match note.class {
            Class::Away | Class::Swept => {}
            Class::Prefetched
                if is_last_use
                    && self.parts.streams_first
                    && !self.sampler.note_refetch(note.used_at, used_at) =>
            {
                self.history.set(page, Note { class: Class::Passed, credit: 0, used_at });
                self.replayed.push_back(page);
            }
            Class::Prefetched => self.file(page, Note { class: Class::Random, credit: 0, used_at }),
            _ => self.history.set(page, Note { used_at, ..note }),
        }
    }

    /// A forecast has gained an entry for a page. One with too many to count is let go a little early.
    pub(super) fn add_next_use(&mut self, id: PageId) {
        self.next_uses.set(id, self.next_uses.get(id).saturating_add(1));
    }

    pub(super) fn remove_next_use(&mut self, id: PageId) {
        self.next_uses.set(id, self.next_uses.get(id).saturating_sub(1));
    }

    /// Whether forecasts name so many of the local pages that they should look no further ahead.
    pub(super) fn is_short_of_victims(&self) -> bool {
        self.foreseen_share > MOST_FORESEEN
    }

    /// Whether a forecast has yet to reach a random page that the clock hand has come to.
    fn is_foreseen(&mut self, page: PageNo) -> bool {
        let is_foreseen = self.history.id(page).is_some_and(|id| self.next_uses.get(id) > 0);
        self.foreseen_share += (f64::from(is_foreseen) - self.foreseen_share) / FORESEEN_SPAN;
        is_foreseen
    }

    /// Whether `page` was prefetched and never reached. If so it may now leave like any other.
    pub(super) fn release_prefetch(&mut self, page: PageNo) -> bool {
        let note = self.history.get(page);
        if note.class == Class::Prefetched {
            self.file(page, Note { class: Class::Random, ..note });
        }
        note.class == Class::Prefetched
    }

    /// A slow stream has reached `page`, and may be there for longer than the grace lasts.
    pub(super) fn occupied_by_stream(&mut self, page: PageNo) {
        if self.history.class(page).is_streamed() {
            self.history.set_class(page, Class::Occupied);
        }
    }

    pub(super) fn left_by_stream(&mut self, page: PageNo) {
        let note = self.history.get(page);
        if note.class == Class::Occupied {
            self.file(page, Note { class: Class::Passed, ..note });
        }
    }

    pub(super) fn prefetched(&mut self, page: PageNo) {
        self.prefetches += 1;
        let note = self.history.get(page);
        let used_at = if note.class == Class::Swept { 0 } else { note.used_at };
        self.history.set(page, Note { class: Class::Prefetched, credit: 0, used_at });
    }

    pub(super) fn reclassify_as_stream(&mut self, page: PageNo) {
        let note = self.history.get(page);
        if !note.class.is_away() {
            let credit = u8::from(note.is_unused_prefetch() && self.parts.streams_first);
            self.file(page, Note { class: Class::Kept, credit, ..note });
        }
    }

    pub(super) fn was_just_streamed(&self, page: PageNo, memory: &dyn Memory) -> bool {
        let note = self.history.get(page);
        note.class == Class::Occupied
            || note.class.is_streamed() && self.history.clock() - note.used_at < grace(memory)
    }

    pub(super) fn used_at_random(&mut self, page: PageNo, memory: &dyn Memory) {
        let (note, used_at) = (self.history.get(page), self.history.tick());
        let age = used_at - note.used_at;
        if note.class == Class::Away && note.used_at > 0 {
            // Each other page used since the last such one counts against it eightfold.
            let others = used_at - 1 - std::mem::replace(&mut self.scattering.1, used_at);
            self.scattering.0 = (self.scattering.0 + 1).saturating_sub(others.saturating_mul(8));
        }
        let deserves_credit = match note.class {
            Class::Away => {
                self.sampler.note_refetch(note.used_at, used_at);
                false
            }
            Class::Swept => {
                if let Some((refaults, id)) = self.refaults.as_mut().zip(self.history.id(page)) {
                    refaults.note_return(id, age, memory.capacity());
                }
                false
            }
            _ if note.is_unused_prefetch() => false,
            // A write that follows the read which fetched the page is the same use.
            _ => age > grace(memory) || note.credit > 0,
        };
        let credit = if deserves_credit && self.parts.lru { note.credit + 1 } else { 0 };
        self.file(page, Note { class: Class::Random, credit: credit.min(MAX_CREDIT), used_at });
    }

    /// Whether `page` was parked as a sample, which it now no longer is.
    pub(super) fn end_sample(&mut self, page: PageNo) -> bool {
        let sampled = self.sampler.end(page);
        if sampled {
            let note = self.history.get(page);
            let credit = if note.class == Class::Random { note.credit.max(1) } else { 0 };
            self.history.set(page, Note { credit, used_at: self.history.clock(), ..note });
        }
        sampled
    }
}
