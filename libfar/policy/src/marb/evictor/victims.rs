//! Chooses victims, a window at a time, so that one TLB shootdown serves many. In order:
//!
//! 1. Windows that a sample has shown to be idle for longer than pages that we had to fetch again,
//!    or for longer than a stream that is writing would take to go over all memory.
//! 2. Pages that a forecast fetched and has passed, and then a stream's, the latest first. A loop
//!    that is too big for RAM thus keeps what fits, and fetches the same part each time round.
//! 3. Pages that a stream has just created: one window in sixteen, then another between those, and
//!    so on. What a loop keeps is thus spread along it, and the program runs through that while the
//!    rest arrives. After those, any other stream pages.
//! 4. Other pages, the least recently used first, by a clock hand that the trace gives credit to.
//!    It passes over those that a forecast has yet to reach, or that are likely to return soon.

use far_sys::addr::{PageNo, Run, WindowNo};

use super::{Evictor, grace};
use crate::marb::history::{Class, MAX_CREDIT, Note};
use crate::marb::moves_whole_windows;
use crate::{Memory, Place, Victims};

impl Evictor {
    pub(in crate::marb) fn choose(
        &mut self,
        wanted: usize,
        memory: &dyn Memory,
        victims: &mut Victims,
    ) {
        let cutoff = self.history.clock().saturating_sub(grace(memory));
        let pages = &mut victims.pages;
        if let Some(refaults) = &mut self.refaults {
            refaults.update(self.history.clock(), memory.capacity());
        }
        while let Some(idle) = (pages.len() < wanted).then(|| self.sampler.take_idle()).flatten() {
            let (before, window) = (pages.len(), idle.page.window());
            // A stream with a stride can step over the sample, and will be back for it.
            let stepped_over = |page| self.history.get(page).used_at > idle.since;
            if idle.class.is_streamed() && window.pages().pages().any(stepped_over) {
                continue;
            }
            self.sweep(window, idle.class, idle.since.min(cutoff), memory, true, pages);
            self.sampler.spend(pages.len() - before);
        }
        // A stream beside random faults is seen more often than this.
        if self.refaults.is_some() && self.scattering.0 > memory.capacity() as u64 / 4 {
            self.scattering.0 = 0;
            self.reclassify_streams_as_random();
        }
        self.choose_used_by(cutoff, wanted, memory, pages);
        if self.parts.lru {
            self.sampler.start_samples(&self.history, cutoff, memory, &mut victims.samples);
        }
    }

    /// What streams left is being used at random, so it is no colder than other pages. From now on
    /// it is judged as they are.
    fn reclassify_streams_as_random(&mut self) {
        self.latest_filing = None;
        for order in std::mem::take(&mut self.streamed) {
            for page in order.by_turn.into_values().flat_map(|window| window.pages().pages()) {
                let note = self.history.get(page);
                if note.class.is_streamed() {
                    self.file(page, Note { class: Class::Random, credit: 0, ..note });
                }
            }
        }
    }

    /// The last resort, which spares no page for being young.
    pub(in crate::marb) fn choose_any(
        &mut self,
        wanted: usize,
        memory: &dyn Memory,
        victims: &mut Victims,
    ) {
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
        while let Some(&page) = self.replayed.front().filter(|_| out.len() < wanted) {
            let note = self.history.get(page);
            if note.class == Class::Passed {
                match memory.place(page) {
                    _ if note.used_at > cutoff => break,
                    Place::Local => {
                        out.push(page);
                        self.history.set_class(page, Class::Away);
                    }
                    _ => self.streamed[0].include(page.window()),
                }
            }
            self.replayed.pop_front();
        }
        for tier in 0..self.streamed.len() {
            let (class, mut turn) = (if tier == 0 { Class::Passed } else { Class::Kept }, u64::MAX);
            while let Some((&at, &window)) = self.streamed[tier].by_turn.range(..turn).next_back() {
                if out.len() >= wanted {
                    return;
                }
                turn = at;
                if !self.is_being_crossed(window, class, cutoff, memory)
                    && !self.sweep(window, class, cutoff, memory, true, out)
                {
                    self.streamed[tier].remove(window);
                }
            }
        }
        let force = cutoff == self.history.clock();
        for _ in 0..self.random.by_turn.len() * (usize::from(MAX_CREDIT) + 1) {
            let next = self.random.by_turn.first_key_value().filter(|_| out.len() < wanted);
            let Some((_, &window)) = next else { return };
            self.random.remove(window);
            if self.sweep(window, Class::Random, cutoff, memory, force, out) {
                self.random.put_last(window);
            }
        }
    }

    /// Whether a fast stream has yet to leave one end of the window, so that it can soon go whole.
    fn is_being_crossed(
        &self,
        window: WindowNo,
        class: Class,
        cutoff: u64,
        memory: &dyn Memory,
    ) -> bool {
        let pages = window.pages();
        let ends = [pages.start, pages.end.offset(-1)].map(|page| self.history.get(page));
        let is_wanted = |end: &Note| end.class == Class::Prefetched || end.used_at > cutoff;
        let is_recent = |end: &Note| {
            end.class == Class::Prefetched
                || end.class == class && end.used_at + 2 * grace(memory) > cutoff
        };
        moves_whole_windows(memory)
            && cutoff < self.history.clock()
            && ends.iter().any(is_wanted)
            && ends.iter().all(is_recent)
    }

    fn spares(&mut self, page: PageNo, note: Note, force: bool, memory: &dyn Memory) -> bool {
        let age = self.history.clock() - note.used_at;
        let judged = self.refaults.as_mut().zip(self.history.id(page));
        judged
            .is_some_and(|(refaults, id)| !refaults.should_evict(id, age, memory.capacity(), force))
    }

    /// Takes a window's pages of one class that were last used by `cutoff` and are out of credit.
    /// Unless by `force`, it leaves those likely to return. Returns whether it still has pages of
    /// that class.
    fn sweep(
        &mut self,
        window: WindowNo,
        class: Class,
        cutoff: u64,
        memory: &dyn Memory,
        force: bool,
        out: &mut Vec<PageNo>,
    ) -> bool {
        let (mut left, first) = (false, out.len());
        for page in window.pages().pages() {
            let mut note = self.history.get(page);
            if note.class != class {
                continue;
            }
            let is_foreseen = class == Class::Random && self.is_foreseen(page);
            match memory.place(page) {
                Place::Local if note.used_at > cutoff || is_foreseen => {}
                Place::Local if note.credit > 0 => note.credit -= 1,
                Place::Local
                    if class == Class::Random && self.spares(page, note, force, memory) => {}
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
        if class.is_streamed() {
            self.join_runs(first, cutoff, memory, out);
        }
        left
    }

    /// Adds a stream's pages in short gaps between the victims from `first` on. Each run costs a shootdown
    /// on its way out and another on its way back, while a stream fetches those pages in passing.
    fn join_runs(&mut self, first: usize, cutoff: u64, memory: &dyn Memory, out: &mut Vec<PageNo>) {
        /// Fetching and evicting this many more pages takes about as long as those shootdowns.
        const LONGEST_GAP: usize = 8;
        for at in first + 1..out.len() {
            let gap = Run { start: out[at - 1] + 1, end: out[at] };
            let can_go = |page| {
                let note = self.history.get(page);
                note.class.is_streamed()
                    && note.credit == 0
                    && note.used_at <= cutoff
                    && memory.place(page) == Place::Local
            };
            if gap.len() <= LONGEST_GAP && gap.pages().all(can_go) {
                gap.pages().for_each(|page| self.history.set_class(page, Class::Away));
                out.extend(gap.pages());
            }
        }
    }
}
