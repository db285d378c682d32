//! The count of far pages in RAM. Room is reserved before a page comes in.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::stats::{Counter, Stats};
use far_config::{Bytes, MIN_LOCAL};
use far_store::CHANNEL_BUFFER_PAGES;
use far_sys::addr::WINDOW_PAGES;
use far_sys::futex::EventCount;

/// How long a fault waits for room before it goes over the budget by one page, rather than hang.
const DEADLINE: Duration = Duration::from_millis(500);
/// The same during a fork, which may itself be waiting for the faulting thread.
const DEADLINE_IN_FORK: Duration = Duration::from_millis(2);
/// The fetcher's channel buffer, and a few pages for each other thread and for overdrafts.
const BUFFER_PAGES: usize = CHANNEL_BUFFER_PAGES + 32;
/// Faults wait while the budget is exceeded, so it shrinks only this much at a time.
const SQUEEZE_PAGES: usize = Bytes(128 << 20).pages();

pub struct Budget {
    /// What is left for the program's pages.
    capacity: AtomicUsize,
    overhead: usize,
    used: AtomicUsize,
    /// Resident pages that cannot be evicted.
    held: AtomicUsize,
    /// The program has outgrown the budget. Until then, nothing is evicted.
    outgrown: AtomicBool,
    paused: AtomicBool,
    pub room_wanted: EventCount,
    room_made: EventCount,
    stats: &'static Stats,
}

/// Reserved pages. What is not spent goes back on drop.
pub struct Room<'a> {
    budget: &'a Budget,
    pages: usize,
}

impl Room<'_> {
    pub fn pages(&self) -> usize {
        self.pages
    }

    /// A page has become resident.
    pub fn spend(&mut self) {
        match self.pages.checked_sub(1) {
            Some(left) => self.pages = left,
            None => self.budget.charge(1),
        }
    }
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.budget.refund(self.pages);
    }
}

impl Budget {
    pub fn new(size: Bytes, other_buffers: usize, stats: &'static Stats) -> Self {
        stats.raise(Counter::BudgetBytes, size);
        let overhead = other_buffers + BUFFER_PAGES;
        Self {
            capacity: AtomicUsize::new(size.pages() - overhead),
            overhead,
            used: AtomicUsize::new(0),
            held: AtomicUsize::new(0),
            outgrown: AtomicBool::new(false),
            paused: AtomicBool::new(false),
            room_wanted: EventCount::default(),
            room_made: EventCount::default(),
            stats,
        }
    }

    pub fn size(&self) -> Bytes {
        Bytes::of_pages(self.whole_capacity() + self.overhead)
    }

    /// The size of the pages that are in RAM.
    pub fn used(&self) -> Bytes {
        Bytes::of_pages(self.used.load(SeqCst))
    }

    /// The smallest size to which it can be moved. The buffers stay as they were first made.
    pub fn least_size(&self) -> Bytes {
        Bytes(Bytes::of_pages(2 * self.overhead).0.next_multiple_of(MIN_LOCAL.0)).min(self.size())
    }

    /// Grows to `size`, or takes one step down to it.
    pub fn move_towards(&self, size: Bytes) {
        let (capacity, used) = (self.whole_capacity(), self.used.load(SeqCst));
        let wanted = size.max(self.least_size()).pages() - self.overhead;
        let next = wanted.max(used.saturating_sub(SQUEEZE_PAGES).min(capacity));
        if next != capacity {
            self.capacity.store(next, SeqCst);
            self.stats.raise(Counter::BudgetBytes, self.size());
            self.note_growth(used > self.limit());
            self.room_made.notify();
        }
    }

    fn whole_capacity(&self) -> usize {
        self.capacity.load(SeqCst)
    }

    /// The room for pages that can come and go.
    pub fn capacity(&self) -> usize {
        self.limit().saturating_sub(self.held.load(SeqCst)).max(self.whole_capacity() / 4)
    }

    pub fn is_outgrown(&self) -> bool {
        self.outgrown.load(SeqCst)
    }

    /// Pages that cannot leave never take the last quarter, or the rest would only thrash.
    fn limit(&self) -> usize {
        self.whole_capacity().max(self.held.load(SeqCst) + self.whole_capacity() / 4)
    }

    /// The room that the evictor keeps free. It starts when half of that is gone.
    fn headroom(&self) -> usize {
        (self.whole_capacity() / 64).clamp(32, 4 * WINDOW_PAGES)
    }

    /// How many pages the evictor should take now, if `incoming` more are about to be reserved.
    pub fn shortfall(&self, incoming: usize) -> usize {
        let missing =
            (self.used.load(SeqCst) + incoming + self.headroom()).saturating_sub(self.limit());
        let due = self.is_outgrown() && !self.is_paused() && missing >= self.headroom() / 2;
        if due { missing } else { 0 }
    }

    pub fn no_room(&self) -> Room<'_> {
        Room { budget: self, pages: 0 }
    }

    /// Waits for at least `least` pages, unless `give_up` says otherwise, and takes up to `most`.
    /// The last `spared` pages of the budget are left to others.
    fn reserve(
        &self,
        least: usize,
        most: usize,
        spared: usize,
        give_up: impl Fn(usize) -> bool,
    ) -> Room<'_> {
        let mut room = self.no_room();
        loop {
            let key = self.room_made.prepare_wait();
            let (wanted, mut granted) = (most - room.pages, 0);
            let _ = self.used.fetch_update(SeqCst, SeqCst, |used| {
                granted = wanted.min(self.limit().saturating_sub(used + spared));
                Some(used + granted)
            });
            room.pages += granted;
            self.note_growth(granted < wanted);
            if room.pages >= least || give_up(room.pages) {
                return room;
            }
            self.room_made.wait(key, Some(DEADLINE_IN_FORK));
        }
    }

    /// Room for a fault: up to `most` pages, or none if waiting has done no good.
    pub fn room_for_fault(&self, most: usize) -> Room<'_> {
        let since = std::cell::OnceCell::new();
        self.reserve(1, most, 0, |_| {
            let deadline = if self.is_paused() { DEADLINE_IN_FORK } else { DEADLINE };
            since.get_or_init(Instant::now).elapsed() >= deadline
        })
    }

    /// Room for a prefetch, or less if `give_up` says so of what it has. It leaves some, so that no
    /// fault has to wait for the evictor on its account.
    pub fn room_for_prefetch(&self, pages: usize, give_up: impl Fn(usize) -> bool) -> Room<'_> {
        self.reserve(pages, pages, self.headroom() / 16, give_up)
    }

    /// Counts pages that are in RAM already, whether or not there is room.
    pub fn charge(&self, pages: usize) {
        self.note_growth(self.used.fetch_add(pages, SeqCst) + pages > self.limit());
    }

    fn note_growth(&self, full: bool) {
        if full {
            self.outgrown.store(true, SeqCst);
        }
        // The buffers are touched only once there is paging.
        let overhead = if self.is_outgrown() { self.overhead } else { 0 };
        self.stats
            .raise(Counter::PeakLocalBytes, Bytes::of_pages(self.used.load(SeqCst) + overhead));
        if self.shortfall(0) > 0 {
            self.room_wanted.notify();
        }
    }

    pub fn refund(&self, pages: usize) {
        if pages > 0 {
            self.used.fetch_sub(pages, SeqCst);
            self.room_made.notify();
        }
    }

    /// Has those who wait for room think again.
    pub fn nudge(&self) {
        self.room_made.notify();
    }

    pub fn set_held(&self, pages: usize) {
        if self.held.swap(pages, SeqCst) < pages {
            self.room_made.notify();
        }
    }

    pub fn is_paused(&self) -> bool {
        self.paused.load(SeqCst)
    }

    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, SeqCst);
        if !paused && self.shortfall(0) > 0 {
            self.room_wanted.notify();
        }
    }
}
