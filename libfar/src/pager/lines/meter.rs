//! Counts and samples line accesses, and notes the pages that turn hot. It takes no lock.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use far_policy::Place;
use far_sys::addr::PageNo;
use far_sys::futex::EventCount;
use nix::errno::Errno;

use super::windows::LineWindows;
use crate::pager::Pager;
use crate::stats::Counter;
use crate::twin::Batch;
use crate::twin::heat::{Heat, SAMPLE_PERIOD};

const TALLIES: usize = 64;
const HOT_PLACES: usize = 256;

/// One core's, so that threads do not fight for a cache line.
#[derive(Default)]
#[repr(align(64))]
struct Tally {
    /// Single accesses since the last sample, which the statistics do not have yet.
    singles: AtomicUsize,
    batched: AtomicUsize,
}

pub(super) struct Meter {
    pager: &'static Pager,
    tallies: [Tally; TALLIES],
    pub windows: LineWindows,
    heat: Heat,
    /// Hot pages, or zeros. One that is overwritten will turn hot again.
    hot: [AtomicUsize; HOT_PLACES],
    hot_count: AtomicUsize,
}

impl Meter {
    pub(super) fn new(pager: &'static Pager) -> Result<Self, Errno> {
        Ok(Self {
            pager,
            tallies: std::array::from_fn(|_| Tally::default()),
            windows: LineWindows::new(pager.table)?,
            heat: Heat::new(pager.budget.capacity())?,
            hot: [const { AtomicUsize::new(0) }; _],
            hot_count: AtomicUsize::new(0),
        })
    }

    #[inline]
    pub(super) fn note_access(&self, core: usize, page: PageNo, worker: &EventCount) {
        let singles = &self.tallies[core % TALLIES].singles;
        // A locked addition would hold up the next load, and a race only blurs a statistic.
        let count = singles.load(Relaxed) + 1;
        singles.store(if count < SAMPLE_PERIOD { count } else { 0 }, Relaxed);
        if count >= SAMPLE_PERIOD {
            self.pager.stats.add(Counter::LineAccesses, count);
            self.sample([page].into_iter(), worker);
        }
    }

    pub(super) fn note_batch(
        &self,
        core: usize,
        batch: &Batch,
        served: usize,
        worker: &EventCount,
    ) {
        if served > 0 {
            self.pager.stats.add(Counter::LineAccesses, served);
            let before = self.tallies[core % TALLIES].batched.fetch_add(batch.all().len(), Relaxed);
            let first = SAMPLE_PERIOD - 1 - before % SAMPLE_PERIOD;
            let samples = batch.all().skip(first).step_by(SAMPLE_PERIOD);
            self.sample(samples.map(|at| batch.cell(at).page()), worker);
        }
    }

    fn sample(&self, pages: impl Iterator<Item = PageNo>, worker: &EventCount) {
        // The entry is looked at last, as that is a cache miss.
        let is_far = |&page: &PageNo| self.pager.table.peek(page).place() == Place::Far;
        let note = |page: PageNo| {
            self.hot[self.hot_count.fetch_add(1, Relaxed) % HOT_PLACES].store(page.0, Relaxed)
        };
        let pages = pages.inspect(|&page| self.windows.note_line(page));
        if pages.filter(|&page| self.heat.sample(page)).filter(is_far).map(note).count() > 0 {
            worker.notify();
        }
    }

    pub(super) fn take_hot(&self) -> Vec<PageNo> {
        let noted = self.hot.iter().filter(|place| place.load(Relaxed) != 0);
        noted.map(|place| PageNo(place.swap(0, Relaxed))).collect()
    }

    pub(super) fn settle(&self) {
        let pending = self.tallies.iter().map(|tally| tally.singles.swap(0, Relaxed));
        self.pager.stats.add(Counter::LineAccesses, pending.sum());
    }
}
