//! Chooses victims, a window at a time, so that one TLB shootdown serves many. In order:
//!
//! 1. Windows that a sample has shown to be idle for longer than pages that we had to fetch again,
//!    or for longer than a stream that is writing would take to go over all memory.
//! 2. Pages that a stream fetched and has passed, the latest first. A loop that is too big for RAM
//!    thus keeps what fits, and fetches the same part each time round.
//! 3. Pages that a stream has just created: one window in sixteen, then another between those, and
//!    so on. What a loop keeps is thus spread along it, and the program runs through that while the
//!    rest arrives. After those, any other stream pages.
//! 4. Other pages, the least recently used first, by a clock hand that the trace gives credit to.

use std::collections::BTreeMap;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::Parts;
use super::history::{Class, History, MAX_CREDIT, Note};
use super::sampler::Sampler;
use crate::{Memory, Place, Victims};
use far_sys::addr::{PageNo, WindowNo};

/// Windows in order of when they were put last.
#[derive(Default)]
struct WindowOrder {
    by_turn: BTreeMap<u64, WindowNo>,
    turns: FxHashMap<WindowNo, u64>,
    next_turn: u64,
}

impl WindowOrder {
    fn include(&mut self, window: WindowNo) {
        if !self.turns.contains_key(&window) {
            self.put_last(window);
        }
    }

    fn put_last(&mut self, window: WindowNo) {
        if self.turns.get(&window) != Some(&self.next_turn) {
            self.remove(window);
            self.next_turn += 1;
            self.turns.insert(window, self.next_turn);
            self.by_turn.insert(self.next_turn, window);
        }
    }

    fn remove(&mut self, window: WindowNo) {
        if let Some(turn) = self.turns.remove(&window) {
            self.by_turn.remove(&turn);
        }
    }
}

/// Rounds of thinning, each of which takes one window in this many. It is a power of two, since a
/// round is read off the low bits of the window's number.
const THINNINGS: usize = 16;

pub(super) struct Evictor {
    pub history: History,
    parts: Parts,
    /// The windows with passed pages, those written for the first time in rounds of thinning, and
    /// those with other kept pages.
    streamed: [WindowOrder; THINNINGS + 2],
    random: WindowOrder,
    sampler: Sampler,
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
        let (streamed, random, sampler) = Default::default();
        Self { history: History::new(), parts, streamed, random, sampler, latest_filing: None }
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
            Class::Away | Class::Prefetched if self.sampler.note_refetch(note.used_at) => {
                Class::Kept
            }
            Class::Away | Class::Swept | Class::Prefetched | Class::Passed => Class::Passed,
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

    pub(super) fn prefetched(&mut self, page: PageNo) {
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
        note.class.is_streamed() && self.history.clock() - note.used_at < grace(memory)
    }

    pub(super) fn used_at_random(&mut self, page: PageNo, memory: &dyn Memory) {
        let (note, used_at) = (self.history.get(page), self.history.tick());
        let age = used_at - note.used_at;
        let deserves_credit = match note.class {
            Class::Away => {
                self.sampler.note_refetch(note.used_at);
                false
            }
            // It came back so soon that a little more memory would have kept it.
            Class::Swept => age < memory.capacity() as u64 / 16,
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

    pub(super) fn choose(&mut self, wanted: usize, memory: &dyn Memory, victims: &mut Victims) {
        let cutoff = self.history.clock().saturating_sub(grace(memory));
        let pages = &mut victims.pages;
        while let Some(idle) = (pages.len() < wanted).then(|| self.sampler.take_idle()).flatten() {
            let (before, window) = (pages.len(), idle.page.window());
            // A stream with a stride can step over the sample, and will be back for it.
            let stepped_over = |page| self.history.get(page).used_at > idle.since;
            if idle.class.is_streamed() && window.pages().pages().any(stepped_over) {
                continue;
            }
            self.sweep(window, idle.class, idle.since.min(cutoff), memory, pages);
            self.sampler.spend(pages.len() - before);
        }
        self.choose_used_by(cutoff, wanted, memory, pages);
        if self.parts.lru {
            self.sampler.start_samples(&self.history, cutoff, memory, &mut victims.samples);
        }
    }

    /// The last resort, which spares no page for being young.
    pub(super) fn choose_any(&mut self, wanted: usize, memory: &dyn Memory, victims: &mut Victims) {
        // The first round may only use up credit.
        for _ in 0..2 {
            self.choose_used_by(self.history.clock(), wanted, memory, &mut victims.pages);
        }
    }

    fn choose_used_by(
        &mut self,
        cutoff: u64,
        wanted: usize,
        memory: &dyn Memory,
        out: &mut Vec<PageNo>,
    ) {
        self.latest_filing = None;
        for tier in 0..self.streamed.len() {
            let (class, mut turn) = (if tier == 0 { Class::Passed } else { Class::Kept }, u64::MAX);
            while let Some((&at, &window)) = self.streamed[tier].by_turn.range(..turn).next_back() {
                if out.len() >= wanted {
                    return;
                }
                turn = at;
                if !self.sweep(window, class, cutoff, memory, out) {
                    self.streamed[tier].remove(window);
                }
            }
        }
        for _ in 0..self.random.turns.len() * (usize::from(MAX_CREDIT) + 1) {
            let next = self.random.by_turn.first_key_value().filter(|_| out.len() < wanted);
            let Some((_, &window)) = next else { return };
            self.random.remove(window);
            if self.sweep(window, Class::Random, cutoff, memory, out) {
                self.random.put_last(window);
            }
        }
    }

    /// Takes a window's pages of one class that were last used by `cutoff` and are out of credit.
    /// Returns whether it still has pages of that class.
    fn sweep(
        &mut self,
        window: WindowNo,
        class: Class,
        cutoff: u64,
        memory: &dyn Memory,
        out: &mut Vec<PageNo>,
    ) -> bool {
        let mut left = false;
        for page in window.pages().pages() {
            let mut note = self.history.get(page);
            if note.class != class {
                continue;
            }
            match memory.place(page) {
                Place::Local if note.used_at > cutoff => {}
                Place::Local if note.credit > 0 => note.credit -= 1,
                Place::Moving | Place::Parked => {}
                place => {
                    out.extend((place == Place::Local).then_some(page));
                    note = match class {
                        Class::Random => {
                            Note { class: Class::Swept, credit: 0, used_at: self.history.clock() }
                        }
                        _ => Note { class: Class::Away, ..note },
                    };
                }
            }
            left |= note.class == class && memory.place(page) != Place::Parked;
            self.history.set(page, note);
        }
        left
    }
}
