//! A list of scattered pages that a thread is expected to use in order, and prefetching along it.
//!
//! Any page of the list may be wrong. The tripwires are a sample of it, so the share of them that is
//! sprung is the list's accuracy.

use std::collections::VecDeque;

use far_sys::addr::PageNo;

use super::evictor::Evictor;
use super::history::{Class, History, PageId};
use crate::{Access, Memory, Place, Prefetch};

/// The first batch is small, since a wrong list wastes three. Each sprung tripwire doubles it.
const FIRST_BATCH: usize = 8;
/// A tripwire then adds about 2% to the cost of its batch.
const LARGEST_BATCH: usize = 256;
/// Tripwires that are kept ahead, so that a list survives two wrong ones in a row.
pub(super) const TRIPWIRES: usize = 3;
/// How far past the head a page is looked for, unless it is a tripwire.
const REACH: usize = 32;
/// How many entries are looked over for each far page wanted, at most.
const ENTRIES_PER_FAR_PAGE: usize = 16;
/// Accuracy and the share of writes are judged over about this many tripwires.
const SPAN: f64 = 16.0;
/// A predictor's accuracy, over all its lists, is judged over about this many prefetched pages.
pub(super) const ACCURACY_SPAN: f64 = 1024.0;
/// Below this accuracy a list is given up, and what replaces it is learnt from misses.
pub(super) const LEAST_ACCURACY: f64 = 0.5;
/// A write fault costs thirty times what checking an unchanged page does, and four times what storing
/// it does where it cannot be checked.
const LEAST_WRITES: f64 = 0.1;
/// Until it has passed this many entries, a list is read no further than prefetching needs.
const PROOF: usize = 4096;
/// After that it is read as far ahead as it has come, up to this many entries for each page that fits
/// in RAM. In a random order over twice as many pages, Belady's rule needs 3.4.
const LOOKAHEAD: usize = 4;
/// It grows by at most this many at once, since the evictor finds out only later that it is too long.
const GROWTH: usize = 2048;

/// Yields a list's entries, as far as they can be known just now.
pub(super) trait Next: FnMut(&Evictor, &dyn Memory) -> Option<Guess> {}
impl<F: FnMut(&Evictor, &dyn Memory) -> Option<Guess>> Next for F {}

/// An entry of the list.
#[derive(Clone, Copy)]
pub(super) struct Guess {
    pub page: PageNo,
    /// Whether it is known not to be needed again for long.
    pub is_last_use: bool,
}

/// A guess in four bytes, since a list may be longer than the program has pages.
#[derive(Clone, Copy)]
struct Entry(u32);

impl Entry {
    /// A process has at most 2^31 pages.
    fn new(PageId(id): PageId, is_last_use: bool) -> Self {
        Self(id << 1 | u32::from(is_last_use))
    }

    fn id(self) -> PageId {
        PageId(self.0 >> 1)
    }

    fn is_last_use(self) -> bool {
        self.0 & 1 == 1
    }
}

pub(super) struct Forecast {
    /// From the first entry that the thread has not been seen to reach.
    pending: VecDeque<Entry>,
    /// How many of those it has ordered, or found to be local.
    ordered: usize,
    /// How many entries went before those.
    head: usize,
    /// Their entries' numbers, in order.
    tripwires: VecDeque<usize>,
    batch: usize,
    accuracy: f64,
    /// The share of its pages that are written.
    writes: f64,
    /// The page last seen, until it is written.
    unwritten: Option<PageNo>,
    /// Misses that it has not foreseen since it was last seen.
    strays: usize,
    /// The clock when it was last seen.
    pub seen_at: u64,
}

impl Forecast {
    pub(super) fn new(clock: u64) -> Self {
        Self {
            pending: VecDeque::new(),
            ordered: 0,
            head: 0,
            tripwires: VecDeque::new(),
            batch: FIRST_BATCH,
            accuracy: LEAST_ACCURACY.midpoint(1.0),
            writes: 0.0,
            unwritten: None,
            strays: 0,
            seen_at: clock,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.ordered
    }

    /// Whether the access is the first write to the page last seen, which tells nothing else.
    pub(super) fn note_write(&mut self, access: Access) -> bool {
        let is_write =
            self.unwritten.take_if(|page| access.write && *page == access.page).is_some();
        self.writes += f64::from(u8::from(is_write)) / SPAN;
        is_write
    }

    /// Counts a miss that it did not foresee. Returns whether there have been so many that the
    /// thread must have left the list, and only chance would spring a tripwire.
    pub(super) fn note_stray(&mut self) -> bool {
        self.strays += 1;
        self.strays > TRIPWIRES * self.batch
    }

    /// How many entries the thread has passed if it is at `page`.
    pub(super) fn reach(&self, page: PageNo, history: &History) -> Option<usize> {
        let tripwires = self.tripwires.iter().map(|entry| entry - self.head);
        let mut near = (0..self.ordered.min(REACH)).chain(tripwires);
        near.find(|&at| history.page(self.pending[at].id()) == page).map(|at| at + 1)
    }

    /// The thread has passed so many entries and is at `access`. Reports each that it may have used,
    /// and returns about how many prefetched pages it did.
    pub(super) fn advance(
        &mut self,
        entries: usize,
        access: Access,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
        mut used: impl FnMut(PageNo, &Evictor),
    ) -> usize {
        let mut fetched = 0;
        self.ordered -= entries;
        for entry in self.pending.drain(..entries) {
            let page = evictor.history.page(entry.id());
            let is_tripwire = self.tripwires.front() == Some(&self.head);
            let is_skipped =
                is_tripwire && matches!(memory.place(page), Place::Parked | Place::Far);
            self.head += 1;
            if is_tripwire {
                self.tripwires.pop_front();
                self.accuracy += (f64::from(u8::from(!is_skipped)) - self.accuracy) / SPAN;
                self.batch =
                    if is_skipped { self.batch } else { LARGEST_BATCH.min(2 * self.batch) };
            }
            fetched += usize::from(evictor.history.class(page) == Class::Prefetched);
            evictor.remove_next_use(entry.id());
            evictor.used_by_forecast(page, page == access.page, entry.is_last_use(), memory);
            if !is_skipped {
                used(page, evictor);
            }
        }
        let hits = (fetched as f64 * self.accuracy).round() as usize;
        memory.count_hits(hits);
        (self.seen_at, self.strays) = (evictor.history.clock(), 0);
        self.writes -= self.writes / SPAN;
        self.unwritten = Some(access.page);
        self.note_write(access);
        hits
    }

    pub(super) fn is_accurate(&self) -> bool {
        self.accuracy >= LEAST_ACCURACY
    }

    pub(super) fn is_proven(&self) -> bool {
        self.head >= PROOF
    }

    /// Reads on, so that the evictor knows which pages to keep.
    pub(super) fn look_ahead(
        &mut self,
        evictor: &mut Evictor,
        memory: &dyn Memory,
        mut next: impl Next,
    ) {
        if evictor.is_short_of_victims() {
            return;
        }
        let most = self.head.min(LOOKAHEAD * memory.capacity()).min(self.pending.len() + GROWTH);
        while self.pending.len() < most && self.extend(evictor, memory, &mut next) {}
    }

    /// Returns whether there was another entry.
    fn extend(&mut self, evictor: &mut Evictor, memory: &dyn Memory, next: &mut impl Next) -> bool {
        let Some(Guess { page, is_last_use }) = next(evictor, memory) else { return false };
        let Some(id) = evictor.history.assign_id(page) else { return false };
        evictor.add_next_use(id);
        self.pending.push_back(Entry::new(id, is_last_use));
        true
    }

    /// Orders batches from the entries that `next` yields, within `share` pages of RAM.
    pub(super) fn top_up(
        &mut self,
        share: usize,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
        mut next: impl Next,
    ) {
        let batch = self.batch.min(share / (TRIPWIRES + 1));
        let longest = (ENTRIES_PER_FAR_PAGE * TRIPWIRES * batch).min(memory.capacity());
        while self.tripwires.len() < TRIPWIRES && self.is_accurate() {
            let mut pages = Vec::new();
            while pages.len() < batch
                && self.ordered < longest
                && (self.ordered < self.pending.len() || self.extend(evictor, memory, &mut next))
            {
                let page = evictor.history.page(self.pending[self.ordered].id());
                let is_on_order = evictor.history.class(page) == Class::Prefetched;
                if memory.place(page) == Place::Far && !is_on_order {
                    self.tripwires.extend(pages.is_empty().then_some(self.head + self.ordered));
                    evictor.prefetched(page);
                    pages.push(page);
                }
                self.ordered += 1;
            }
            if pages.is_empty() {
                return;
            }
            let for_writing = self.writes >= LEAST_WRITES;
            memory.prefetch(Prefetch { pages: &pages, tripwires: &pages[..1], for_writing });
        }
    }

    /// The thread has left the list. Returns how many prefetched pages it did not reach.
    pub(super) fn abandon(self, evictor: &mut Evictor) -> usize {
        self.pending.iter().for_each(|entry| evictor.remove_next_use(entry.id()));
        let wasted = |entry: &&Entry| evictor.release_prefetch(evictor.history.page(entry.id()));
        self.pending.range(..self.ordered).filter(wasted).count()
    }
}
