//! Moves pages between RAM and the store.
//!
//! | Thread | File | Job |
//! |---|---|---|
//! | `far-fault` | `handler_pool`, `fault` | serves faults, one on each core |
//! | `far-balancer` | `handler_pool` | keeps the handlers on the faulting cores |
//! | `far-policy` | `advisor` | feeds the trace to the policy |
//! | `far-fetch` | `fetch` | prefetches |
//! | `far-evict` | `evict` | keeps room free |
//! | `far-lines` | `lines` | serves accessors, once the explicit API is in use |
//! | `far-shadow` | `shadow` | serves faults on the shadow, likewise |
//! | `far-control` | `control` | starts the others, acts for the program's threads, applies events |

mod advisor;
mod budget;
mod control;
mod entry;
mod events;
mod evict;
mod extent;
mod fault;
mod fault_pause;
mod fetch;
mod handler_pool;
mod hints;
mod holds;
pub mod interception;
mod kernel;
mod lines;
mod monitor;
mod parking;
mod range_lock;
mod recycler;
mod registration;
mod residency;
mod routes;
pub mod sandbox;
pub mod shadow;
mod staging;
mod start;
mod swap;
mod table;
mod thrashing;
mod vanished;
mod write_predictor;

use far_sys::lock::Mutex;
use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use budget::Room;
use entry::{Entry, Flag};
pub use extent::{HULL, is_in_hull, may_be_far};
pub use hints::Advice;
pub use holds::{HoldList, Owner};
pub use lines::Lines;
use nix::errno::Errno;
pub use range_lock::RangeLock;
pub use start::{Handoff, StartError};
use table::{Claim, Refusal};

use crate::stats::Stats;
use crate::status_page::StatusPage;
use far_policy::Access;
use far_policy::trace;
use far_policy::trace::Tap;
use far_store::Store;
use far_sys::addr::{Page, PageNo, Run};
use far_sys::diag;
use far_sys::futex::EventCount;
use far_sys::mapping::Mapping;

/// What the threads of one process share. It lives until the process ends.
pub struct Pager {
    /// With `swap`, all that a forked child keeps of its parent's pager.
    table: &'static table::PageTable,
    swap: &'static swap::SwapSpace,
    kernel: kernel::Kernel,
    backlog: Mutex<events::Backlog>,
    /// Pages that are back in RAM, at the place to which a pending event is to move their entries.
    early_arrivals: Mutex<Vec<PageNo>>,
    store: Box<dyn Store>,
    store_name: String,
    budget: budget::Budget,
    lot: parking::ParkingLot,
    holds: holds::Holds,
    zeros: Mapping<Page>,
    longest_run: usize,

    tap: Tap,
    trace_waiting: EventCount,
    advisor: Mutex<advisor::Advisor>,
    resync_due: AtomicBool,
    recording: Option<File>,
    fetches: fetch::FetchQueue,

    staging: staging::Staging,
    recycler: recycler::Recycler,
    /// Held for each batch of evictions.
    evicting: Mutex<()>,
    evictor_thread: AtomicU32,
    eviction_order: hints::EvictionOrder,
    fault_pause: fault_pause::FaultPause,
    mailbox: control::Mailbox,
    chores: &'static EventCount,
    stats: &'static Stats,
    status_page: StatusPage,
    arrivals: thrashing::Arrivals,
}

impl Pager {
    /// Whether system calls fail on absent pages, so that their buffers need holds.
    #[inline]
    pub fn user_mode_only(&self) -> bool {
        self.kernel.uffd.user_mode_only()
    }

    /// Whether anything has had to be evicted.
    pub fn is_paging(&self) -> bool {
        self.budget.is_outgrown()
    }

    /// The budget as it is now.
    pub fn budget_size(&self) -> far_config::Bytes {
        self.budget.size()
    }

    #[inline]
    pub(crate) fn holds(&self) -> &holds::Holds {
        &self.holds
    }

    /// Whether the page can be accessed without a fault, this instant.
    #[inline]
    pub fn is_ready(&self, page: PageNo, write: bool) -> bool {
        let entry = self.table.peek(page);
        entry.has(if write { Flag::Dirty } else { Flag::Resident })
            && !entry.has(Flag::Busy)
            && !entry.has(Flag::Lazy)
    }

    /// The parts of `run` whose contents the store or RAM holds.
    pub fn populated(&self, run: Run) -> Vec<Run> {
        let pages = self.table.touched(run).into_iter().flat_map(Run::pages);
        Run::coalesce(pages.filter(|&page| !self.table.peek(page).is_blank())).collect()
    }

    /// Calls `lock_all`, and then unlocks the staging area. The kernel moves a locked page only to
    /// a place that is locked too, which is what keeps the evictor off such pages.
    pub fn around_mlockall<R>(&self, lock_all: impl FnOnce() -> R) -> R {
        let _no_eviction = self.evicting.lock();
        let result = lock_all();
        self.staging.unlock();
        result
    }

    fn request_resync(&self) {
        self.resync_due.store(true, Relaxed);
    }

    fn claim(&self, page: PageNo, suitable: impl Fn(Entry) -> bool) -> Option<Claim> {
        let wake = |refusal: &Refusal| {
            if let Refusal::RangeLocked { waited: true } = refusal {
                self.kernel.wake(page.into());
            }
        };
        self.table.claim(page, suitable).inspect_err(wake).ok()
    }

    /// Ends claims, and only then wakes whoever waited, so that they find all of them done.
    fn release(&self, claims: impl IntoIterator<Item = Claim>) {
        let waited = claims.into_iter().map(|claim| (claim.page, self.table.release(claim)));
        let span = |run: Run, next: Run| Run {
            start: run.start.min(next.start),
            end: run.end.max(next.end),
        };
        if let Some(run) =
            waited.filter(|&(_, waited)| waited).map(|(page, _)| page.into()).reduce(span)
        {
            self.kernel.wake(run);
        }
    }

    /// Maps `contents` at consecutive claimed pages. Any that the kernel refuses stay as they were.
    fn install(
        &self,
        claims: &mut [Claim],
        contents: &[Page],
        writable: bool,
        room: &mut Room<'_>,
    ) {
        let (mut at, mut span) = (0, claims.len());
        while at < claims.len() {
            let pages = &contents[at..claims.len().min(at + span)];
            let (done, writable) = match self.kernel.copy(claims[at].page, pages, !writable) {
                Ok(done) => (done, writable),
                // It is there already, and we know that.
                Err(Errno::EEXIST) if claims[at].entry.has(Flag::Resident) => {
                    at += 1;
                    continue;
                }
                // It was touched in an instant when its mapping was not registered.
                Err(Errno::EEXIST) => (1, true),
                // The run crosses the end of a mapping, or of an event.
                Err(_) if pages.len() > 1 => {
                    span = pages.len() / 2;
                    continue;
                }
                Err(_) => {
                    at += 1;
                    continue;
                }
            };
            for claim in &mut claims[at..at + done] {
                if !claim.entry.has(Flag::Resident) {
                    room.spend();
                }
                self.note_arrival(claim, writable);
            }
            at += done;
        }
    }

    fn note_arrival(&self, claim: &mut Claim, writable: bool) {
        if !claim.entry.has(Flag::Resident) {
            self.arrivals.note(claim.frame);
        }
        claim.entry = claim.entry.arrived(writable);
    }

    /// Adds a fault to the recording, if one is being made.
    fn record(&self, access: Access) {
        static FAILED: AtomicBool = AtomicBool::new(false);
        let Some(file) = self.recording.as_ref().filter(|_| !FAILED.load(Relaxed)) else { return };
        let reference = trace::file::Reference { process: std::process::id(), access };
        if let Err(error) = trace::file::append(file, reference)
            && !FAILED.swap(true, Relaxed)
        {
            diag::warn(format_args!("the trace ends here: {error}"));
        }
    }
}
