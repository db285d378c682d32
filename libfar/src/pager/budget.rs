//! The count of far pages in RAM. Room is reserved before a page comes in.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use far_config::{Bytes, MIN_LOCAL};
use far_sys::addr::WINDOW_PAGES;

use super::sync::{EventCount, Instant};
use crate::account::Share;
use crate::stats::{Counter, Stats};

/// How long a fault waits for room before it goes over the budget by one page, rather than hang.
const DEADLINE: Duration = Duration::from_millis(500);
/// The same during a fork, which may itself be waiting for the faulting thread.
const DEADLINE_IN_FORK: Duration = Duration::from_millis(2);
/// About as long as filling a window by scattered faults takes.
const SOON: Duration = Duration::from_millis(10);
/// A few pages for each thread, and for overdrafts.
const BUFFER_PAGES: usize = 32;
/// Faults wait while the budget is exceeded, so it shrinks only this much at a time.
const SQUEEZE_PAGES: usize = Bytes(128 << 20).pages();
/// The job's account hears of arrivals in steps of this many pages.
const SPENT_AT_ONCE: usize = 32;

pub(super) struct Budget {
    /// What is left for the program's pages.
    capacity: AtomicUsize,
    overhead: usize,
    /// Its part of the job's limit, which bounds it too.
    share: OnceLock<Share>,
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
pub(super) struct Room<'a> {
    budget: &'a Budget,
    pages: usize,
    spent: usize,
    /// The pages as the job's account last heard of them.
    shown: usize,
}

impl Room<'_> {
    pub(super) fn pages(&self) -> usize {
        self.pages
    }

    /// A page has become resident.
    pub(super) fn spend(&mut self) {
        self.spent += 1;
        match self.pages.checked_sub(1) {
            Some(left) => self.pages = left,
            None => self.budget.charge(1),
        }
        if self.spent.is_multiple_of(SPENT_AT_ONCE) {
            self.show();
        }
    }

    /// Room must not pass for RAM in use, or the rest of the process would seem that much smaller.
    fn show(&mut self) {
        let change = self.pages as i64 - std::mem::replace(&mut self.shown, self.pages) as i64;
        self.budget.share().filter(|_| change != 0).inspect(|share| share.note_reserved(change));
    }
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.budget.refund(std::mem::take(&mut self.pages));
        self.show();
        if self.spent > 0 {
            self.budget.share().inspect(|share| share.note_arrivals(self.spent));
        }
    }
}

impl Budget {
    pub(super) fn new(size: Bytes, other_buffers: usize, stats: &'static Stats) -> Self {
        stats.raise(Counter::BudgetBytes, size);
        let overhead = other_buffers + BUFFER_PAGES;
        Self {
            capacity: AtomicUsize::new(size.pages() - overhead),
            overhead,
            share: OnceLock::new(),
            used: AtomicUsize::new(0),
            held: AtomicUsize::new(0),
            outgrown: AtomicBool::new(false),
            paused: AtomicBool::new(false),
            room_wanted: EventCount::default(),
            room_made: EventCount::default(),
            stats,
        }
    }

    /// Has a share of the job's limit bound it from now on.
    pub(super) fn join(&self, share: Share) -> &Share {
        self.share.get_or_init(|| share)
    }

    #[inline]
    pub(super) fn share(&self) -> Option<&Share> {
        self.share.get()
    }

    /// Takes in a change of the share.
    pub(super) fn review(&self) {
        self.reach_for(0);
        self.note_growth(self.used.load(SeqCst) > self.limit());
        self.room_made.notify();
    }

    /// Asks the job for room for `incoming` more pages, before any has to be evicted for them.
    fn reach_for(&self, incoming: usize) {
        if let Some(share) = self.share() {
            let wanted = self.used.load(SeqCst) + incoming + self.headroom();
            share.reach_for(wanted.min(self.own_limit()));
        }
    }

    pub(super) fn size(&self) -> Bytes {
        Bytes::of_pages(self.whole_capacity() + self.overhead)
    }

    /// The size of the pages that are in RAM.
    pub(super) fn used(&self) -> Bytes {
        Bytes::of_pages(self.used.load(SeqCst))
    }

    /// The smallest size to which it can be moved. The buffers stay as they were first made.
    pub(super) fn least_size(&self) -> Bytes {
        Bytes(Bytes::of_pages(2 * self.overhead).0.next_multiple_of(MIN_LOCAL.0)).min(self.size())
    }

    /// Grows to `size`, or takes one step down to it.
    pub(super) fn move_towards(&self, size: Bytes) {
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
    pub(super) fn capacity(&self) -> usize {
        self.limit().saturating_sub(self.held()).max(self.limit().min(MIN_LOCAL.pages()) / 4)
    }

    /// How many resident pages cannot be evicted.
    pub(super) fn held(&self) -> usize {
        self.held.load(SeqCst)
    }

    pub(super) fn is_outgrown(&self) -> bool {
        self.outgrown.load(SeqCst)
    }

    /// Whether a fault is about to have to wait for room.
    pub(super) fn is_nearly_full(&self) -> bool {
        self.used.load(SeqCst) + self.headroom() / 8 >= self.limit()
    }

    /// Pages that cannot leave never take the last quarter, or the rest would only thrash.
    fn own_limit(&self) -> usize {
        self.whole_capacity().max(self.held() + self.whole_capacity() / 4)
    }

    fn allowance(&self) -> usize {
        self.share().map_or(usize::MAX, Share::allowance)
    }

    fn limit(&self) -> usize {
        self.own_limit().min(self.allowance())
    }

    /// The room that the evictor keeps free. It starts when half of that is gone.
    pub(super) fn headroom(&self) -> usize {
        (self.whole_capacity().min(self.allowance()) / 64).clamp(32, 4 * WINDOW_PAGES)
    }

    /// By how many pages `incoming` more would cut into the headroom, while any may be evicted.
    pub(super) fn excess(&self, incoming: usize) -> usize {
        self.reach_for(incoming);
        let wanted = self.used.load(SeqCst) + incoming + self.headroom();
        if self.is_outgrown() && !self.is_paused() {
            wanted.saturating_sub(self.limit())
        } else {
            0
        }
    }

    /// How many pages the evictor should take now.
    pub(super) fn shortfall(&self) -> usize {
        Some(self.excess(0)).filter(|&excess| excess >= self.headroom() / 2).unwrap_or(0)
    }

    pub(super) fn no_room(&self) -> Room<'_> {
        Room { budget: self, pages: 0, spent: 0, shown: 0 }
    }

    /// Waits for at least `least` pages, unless `give_up` says otherwise, and takes up to `most`.
    /// The last `spared` pages of the budget are left to others.
    fn reserve(
        &self,
        least: usize,
        most: usize,
        spared: usize,
        give_up: impl Fn() -> bool,
    ) -> Room<'_> {
        let mut room = self.no_room();
        loop {
            let key = self.room_made.prepare_wait();
            let (wanted, mut granted) = (most - room.pages, 0);
            self.reach_for(wanted);
            let _ = self.used.fetch_update(SeqCst, SeqCst, |used| {
                granted = wanted.min(self.limit().saturating_sub(used + spared));
                Some(used + granted)
            });
            room.pages += granted;
            room.show();
            self.note_growth(granted < wanted);
            if room.pages >= least || give_up() {
                return room;
            }
            self.room_made.wait(key, Some(DEADLINE_IN_FORK));
        }
    }

    /// Room for a fault: up to `most` pages, or none if waiting has done no good.
    pub(super) fn room_for_fault(&self, most: usize) -> Room<'_> {
        let since = std::cell::OnceCell::new();
        self.reserve(1, most, 0, || {
            let deadline = if self.is_paused() { DEADLINE_IN_FORK } else { DEADLINE };
            since.get_or_init(Instant::now).elapsed() >= deadline
        })
    }

    /// Room for a prefetch, or less if `give_up` says so. It leaves some, so that no
    /// fault has to wait for the evictor on its account.
    pub(super) fn room_for_prefetch(&self, pages: usize, give_up: impl Fn() -> bool) -> Room<'_> {
        // The limit may have shrunk since the prefetch was ordered.
        self.reserve(pages.min(self.limit() / 2), pages, self.headroom() / 16, give_up)
    }

    /// Whether so many more pages would fit without any eviction.
    pub(super) fn has_room_for(&self, pages: usize) -> bool {
        self.reach_for(pages);
        self.used.load(SeqCst) + pages <= self.limit()
    }

    /// Room for all of so many pages, or none. While the program fits, it must leave room for as many
    /// again. Once it pages, the evictor must make it soon.
    pub(super) fn whole_room(&self, pages: usize) -> Option<Room<'_>> {
        let room = if self.is_outgrown() {
            let since = Instant::now();
            self.room_for_prefetch(pages, || since.elapsed() >= SOON)
        } else {
            self.has_room_for(2 * pages).then(|| self.reserve(0, pages, 0, || true))?
        };
        (room.pages == pages).then_some(room)
    }

    /// Counts pages that are in RAM already, whether or not there is room.
    pub(super) fn charge(&self, pages: usize) {
        self.reach_for(pages);
        self.note_growth(self.used.fetch_add(pages, SeqCst) + pages > self.limit());
    }

    fn note_growth(&self, full: bool) {
        if full {
            self.outgrown.store(true, SeqCst);
        }
        self.publish();
        // The buffers are touched only once there is paging.
        let overhead = if self.is_outgrown() { self.overhead } else { 0 };
        self.stats
            .raise(Counter::PeakLocalBytes, Bytes::of_pages(self.used.load(SeqCst) + overhead));
        if self.shortfall() > 0 {
            self.room_wanted.notify();
        }
    }

    /// Shows the job what is in use.
    pub(super) fn publish(&self) {
        self.share().inspect(|share| share.note_resident(self.used.load(SeqCst)));
    }

    pub(super) fn refund(&self, pages: usize) {
        if pages > 0 {
            self.used.fetch_sub(pages, SeqCst);
            self.publish();
            self.room_made.notify();
        }
    }

    /// Has those who wait for room think again.
    pub(super) fn nudge(&self) {
        self.room_made.notify();
    }

    pub(super) fn set_held(&self, pages: usize) {
        if self.held.swap(pages, SeqCst) < pages {
            self.room_made.notify();
        }
    }

    /// Pages that could not be evicted have been unmapped, so others may not take their place.
    pub(super) fn forget_held(&self, pages: usize) {
        let _ = self.held.fetch_update(SeqCst, SeqCst, |held| Some(held.saturating_sub(pages)));
    }

    pub(super) fn is_paused(&self) -> bool {
        self.paused.load(SeqCst)
    }

    pub(super) fn set_paused(&self, paused: bool) {
        self.paused.store(paused, SeqCst);
        if !paused && self.shortfall() > 0 {
            self.room_wanted.notify();
        }
    }
}
