//! The count of far pages in RAM. Room is reserved before a page comes in.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crate::addr::WINDOW_PAGES;
use crate::config::Bytes;
use crate::os::futex::Bell;
use crate::stats::{Counter, Stats};
use crate::store::CHANNEL_BUFFER_PAGES;

/// How long a fault waits for room before it goes over the budget by one page, rather than hang.
const PATIENCE: Duration = Duration::from_millis(500);
/// The same during a fork, which may itself be waiting for the faulting thread.
const PATIENCE_IN_FORK: Duration = Duration::from_millis(2);
/// The fetcher's channel buffer, and a few pages for each other thread and for overdrafts.
const BUFFER_PAGES: usize = CHANNEL_BUFFER_PAGES + 32;

pub struct Budget {
    /// What is left for the program's pages.
    capacity: usize,
    overhead: usize,
    used: AtomicUsize,
    /// Resident pages that cannot be evicted.
    held: AtomicUsize,
    /// The program has outgrown the budget. Until then, nothing is evicted.
    outgrown: AtomicBool,
    paused: AtomicBool,
    pub room_wanted: Bell,
    room_made: Bell,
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
            capacity: size.pages() - overhead,
            overhead,
            used: AtomicUsize::new(0),
            held: AtomicUsize::new(0),
            outgrown: AtomicBool::new(false),
            paused: AtomicBool::new(false),
            room_wanted: Bell::default(),
            room_made: Bell::default(),
            stats,
        }
    }

    pub fn size(&self) -> Bytes {
        Bytes::of_pages(self.capacity + self.overhead)
    }

    /// The room for pages that can come and go.
    pub fn capacity(&self) -> usize {
        self.limit().saturating_sub(self.held.load(SeqCst)).max(self.capacity / 4)
    }

    pub fn is_outgrown(&self) -> bool {
        self.outgrown.load(SeqCst)
    }

    /// Pages that cannot leave never take the last quarter, or the rest would only thrash.
    fn limit(&self) -> usize {
        self.capacity.max(self.held.load(SeqCst) + self.capacity / 4)
    }

    /// The room that the evictor keeps free. It starts when half of that is gone.
    fn headroom(&self) -> usize {
        (self.capacity / 64).clamp(32, 4 * WINDOW_PAGES)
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

    /// Waits until `room` has at least `least` pages, and takes up to `most`. Returns false if
    /// `give_up` says so first.
    pub fn fill(
        &self,
        room: &mut Room,
        least: usize,
        most: usize,
        give_up: impl Fn() -> bool,
    ) -> bool {
        loop {
            let heard = self.room_made.listen();
            let (wanted, mut granted) = (most - room.pages, 0);
            let _ = self.used.fetch_update(SeqCst, SeqCst, |used| {
                granted = wanted.min(self.limit().saturating_sub(used));
                Some(used + granted)
            });
            room.pages += granted;
            self.note_growth(granted < wanted);
            if room.pages >= least {
                return true;
            } else if give_up() {
                return false;
            }
            self.room_made.wait(heard, Some(PATIENCE_IN_FORK));
        }
    }

    /// Room for a fault: up to `most` pages, or none if waiting has done no good.
    pub fn room_for_fault(&self, most: usize) -> Room<'_> {
        let (mut room, since) = (self.no_room(), std::cell::OnceCell::new());
        self.fill(&mut room, 1, most, || {
            let patience = if self.is_paused() { PATIENCE_IN_FORK } else { PATIENCE };
            since.get_or_init(Instant::now).elapsed() >= patience
        });
        room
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
            self.room_wanted.ring();
        }
    }

    pub fn refund(&self, pages: usize) {
        if pages > 0 {
            self.used.fetch_sub(pages, SeqCst);
            self.room_made.ring();
        }
    }

    pub fn set_held(&self, pages: usize) {
        if self.held.swap(pages, SeqCst) < pages {
            self.room_made.ring();
        }
    }

    pub fn is_paused(&self) -> bool {
        self.paused.load(SeqCst)
    }

    pub fn set_paused(&self, paused: bool) {
        self.paused.store(paused, SeqCst);
        if !paused && self.shortfall(0) > 0 {
            self.room_wanted.ring();
        }
    }
}
