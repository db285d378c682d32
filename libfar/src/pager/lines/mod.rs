//! Twin-Load on absent pages: an accessor works on one line in the store, and takes no fault.
//!
//! The program's threads reach a mapped store themselves (`direct`). For any other they leave their
//! requests in a `submission_queue` for the `worker`, a thread that has a channel. Either way a page can be
//! declined, and then the accessor goes to the real mapping, as a plain pointer would.

pub(super) mod chart;
mod direct;
mod meter;
mod relay;
mod submission_queue;
mod windows;
mod worker;

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use far_store::SwapAddr;
use far_sys::futex::EventCount;
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};
use far_sys::{diag, thread};

use super::entry::{Entry, Flag};
use super::{Pager, StartError, shadow};
use crate::twin::chart::{ChartRef, twin_bits};
use crate::twin::lease::Sequences;
use crate::twin::protocol::Mode;
use crate::twin::resident::Mappings;
use crate::twin::{Action, Batch, Cell};

/// The address of this process's [`Lines`]. A fork wipes it, even one that libc does not see, so a
/// child never writes to its parent's pages.
static CURRENT: OnceLock<Mapping<AtomicU64>> = OnceLock::new();

/// Line access to one pager's store.
pub struct Lines {
    pager: &'static Pager,
    chart: ChartRef,
    direct: Option<direct::Direct>,
    /// None if the store has no line access.
    queues: Option<submission_queue::SubmissionQueues>,
    meter: meter::Meter,
    worker_wanted: EventCount,
}

impl Entry {
    /// Where the page's lines are, if the store's copy is the only one and may be used so.
    #[inline]
    fn lines_at(self, to_write: bool) -> Option<SwapAddr> {
        use Flag::*;
        let flags = [Busy, Resident, Parked, Lost, Pinned, Sequential];
        let obstacles = flags.into_iter().fold(Entry(0), Entry::with);
        self.swap_addr().filter(|at| self.0 & obstacles.0 == 0 && !(at.frozen && to_write))
    }
}

impl Pager {
    /// Makes line access ready, if it is not yet. Only the thread in the critical section may.
    pub fn lines(&'static self, rseq: Option<Sequences>) -> Result<&'static Lines, StartError> {
        if let Some(lines) = Lines::current() {
            return Ok(lines);
        }
        if CURRENT.get().is_none() {
            let current = Mapping::private(1)?;
            mm::hint(current.run(), Hint::WipeOnFork)?;
            CURRENT.get_or_init(|| current);
        }
        let lines = self.call(move |_| Lines::open(self, rseq))?;
        CURRENT.wait()[0].store(std::ptr::from_ref(lines) as u64, Release);
        Ok(lines)
    }
}

impl Lines {
    fn open(pager: &'static Pager, rseq: Option<Sequences>) -> Result<&'static Self, StartError> {
        shadow::open(pager.kernel.vm.device());
        if pager.store.has_lines() {
            // A line changes its page in the store.
            pager.swap.fingerprints.stop_using();
        }
        let make = |direct, queues| {
            let (chart, meter) = (chart::open(pager.table)?, meter::Meter::new(pager)?);
            let worker_wanted = EventCount::default();
            Ok::<_, StartError>(&*Box::leak(Box::new(Self {
                pager,
                chart,
                direct,
                queues,
                meter,
                worker_wanted,
            })))
        };
        let with_worker = || {
            let lines: &Self = make(
                direct::Direct::new(pager, rseq),
                Some(submission_queue::SubmissionQueues::new()?),
            )?;
            let (mut worker, queues) = (worker::Worker::new(lines)?, lines.queues.as_ref());
            thread::spawn(c"far-lines", move || worker.run(queues.expect("made above")))?;
            Ok::<_, StartError>(lines)
        };
        match pager.store.has_lines().then(with_worker) {
            Some(Ok(lines)) => return Ok(lines),
            Some(Err(error)) => diag::warn(format_args!("accessors move whole pages: {error}")),
            None => {}
        }
        make(None, None)
    }

    /// Does what a fork does, for a pager that is started again without one.
    pub(super) fn forget_current() {
        CURRENT.get().inspect(|current| current[0].store(0, Release));
    }

    /// This process's, if it has been made ready.
    #[inline]
    pub fn current() -> Option<&'static Self> {
        // SAFETY: zero, or the address of a `Lines`, and those are never freed.
        unsafe { (CURRENT.get()?[0].load(Acquire) as *const Self).as_ref() }
    }

    /// This process's, if it has used an accessor.
    pub(super) fn windows() -> Option<&'static windows::LineWindows> {
        Some(&Self::current()?.meter.windows)
    }

    /// A signal handler may fork in the middle of an access, and return to it in the child.
    #[inline]
    fn is_current(&self) -> bool {
        Self::current().is_some_and(|current| std::ptr::eq(current, self))
    }

    /// What inlined accessors need.
    pub fn chart(&self) -> ChartRef {
        self.chart
    }

    /// Brings the statistics up to date.
    pub fn settle_counts(&self) {
        self.meter.settle();
    }

    /// Carries out one action, and returns the value as it was. `real` is for a declined page.
    #[inline]
    pub fn access(&self, cell: Cell, action: Action, real: &mut Mappings) -> u64 {
        self.pager.await_events();
        let (mut served, mut core) = (None, 0);
        if let Some(direct) = self.direct.as_ref().and_then(|direct| direct.for_this_thread(self)) {
            (served, core) = (direct.access(cell, action), direct.core());
        } else if let Some(queues) = &self.queues {
            queues.submit(self, 0..1, |_| (cell, action), |_, outcome| served = outcome);
        }
        let Some(old) = served else { return real.perform(Mode::OutOfOrder, cell, action) };
        self.meter.note_access(core, cell.page(), &self.worker_wanted);
        old
    }

    /// Carries out a batch, with many lines in flight.
    pub fn batch(&self, batch: &Batch, real: &mut Mappings) {
        self.pager.await_events();
        // SAFETY: the chart is this release's, and the elements are those of one array.
        let real = &mut unsafe { real.private(self.chart.is_private(twin_bits(batch.base()))) };
        let direct = self.direct.as_ref().and_then(|direct| direct.for_this_thread(self));
        let mut served = 0;
        match (&direct, &self.queues) {
            (Some(direct), _) => served = direct.batch(batch, real),
            (None, Some(queues)) => {
                let request = |at| (batch.cell(at), batch.action(at));
                queues.submit(self, batch.all(), request, |at, outcome| match outcome {
                    Some(old) => {
                        batch.deliver(at, old);
                        served += 1;
                    }
                    None => real.perform_in(batch, at),
                });
            }
            (None, None) => return batch.all().for_each(|at| real.perform_in(batch, at)),
        }
        let core = direct.map_or(0, |direct| direct.core());
        self.meter.note_batch(core, batch, served, &self.worker_wanted);
    }
}
