//! Moves pages between RAM and the store.
//!
//! | Thread | File | Job |
//! |---|---|---|
//! | `far-fault` | `handler_pool`, `fault` | serves faults, one on each core and at least two |
//! | `far-balancer` | `handler_pool` | keeps the handlers on the faulting cores |
//! | `far-policy` | `advisor` | feeds the trace to the policy |
//! | `far-fetch` | `fetch` | prefetches, and evicts for that; a large budget has one for each core |
//! | `far-evict` | `evict` | keeps room free |
//! | `far-idle` | `idle` | evicts what goes unused, with `--idle` |
//! | `far-lines` | `lines` | serves accessors, once the explicit API is in use |
//! | `far-shadow` | `shadow` | serves faults on the shadow, likewise |
//! | `far-account` | `rebalance` | keeps the budget within the process's share of the job's limit |
//! | `far-control` | `control` | starts the others, acts for the program's threads, applies events |

mod advisor;
mod budget;
mod control;
mod entry;
mod events;
mod evict;
mod extent;
mod fault;
mod fetch;
mod fetch_queue;
mod fingerprints;
mod fork;
mod handler_pool;
mod hints;
mod holds;
mod huge;
mod idle;
pub mod interception;
mod kernel;
mod lines;
mod monitor;
mod move_pause;
mod newest_mapping;
mod pages;
mod parking;
mod populate;
mod range_lock;
mod rebalance;
mod recycler;
mod registration;
mod residency;
mod routes;
pub mod sandbox;
pub mod shadow;
mod sharing;
#[cfg(test)]
mod sim;
mod staging;
mod start;
mod swap;
#[cfg(not(test))]
mod sync;
mod table;
mod thrashing;
mod vanished;
mod write_predictor;

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;

use entry::Entry;
pub use extent::{HULL, is_in_hull, may_be_far, note_far};
use far_policy::trace::Tap;
use far_store::{Store, StoreError};
use far_sys::addr::{Page, PageNo, Run};
use far_sys::mapping::Mapping;
pub use fork::Handoff;
pub use hints::Advice;
pub use holds::{HoldList, Owner};
pub use lines::Lines;
pub use lines::chart::note_shared;
use pages::Pages;
pub use range_lock::RangeLock;
#[cfg(test)]
use sim::sync;
pub use start::StartError;
use sync::{EventCount, Mutex};
use table::Claim;

use crate::stats::Stats;
use crate::status_page::StatusPage;

/// What the threads of one process share. It lives until the process ends, and each worker borrows
/// the parts that it needs.
pub struct Pager {
    /// With `swap`, all that a forked child keeps of its parent's pager.
    table: &'static table::PageTable,
    swap: &'static swap::SwapSpace,
    kernel: kernel::Kernel,
    backlog: Mutex<events::Backlog>,
    store: Box<dyn Store>,
    store_name: String,
    budget: budget::Budget,
    lot: parking::ParkingLot,
    holds: holds::Holds,
    zeros: Mapping<Page>,
    huge_pages: huge::HugePages,
    newest_mapping: newest_mapping::NewestMapping,
    longest_run: usize,

    tap: Tap,
    trace_waiting: EventCount,
    advisor: Mutex<advisor::Advisor>,
    recording: Option<File>,
    fetches: fetch_queue::FetchQueue,

    staging: staging::Staging,
    eviction: evict::Requests,
    move_pause: move_pause::MovePause,
    write_credit: write_predictor::WriteCredit,
    mailbox: control::Mailbox,
    control_wanted: &'static EventCount,
    stats: &'static Stats,
    status_page: StatusPage,
    arrivals: thrashing::Arrivals,
}

impl Pager {
    /// Whether system calls fail on absent pages, so that their buffers need holds.
    #[inline]
    pub fn user_mode_only(&self) -> bool {
        self.kernel.features.user_mode_only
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

    /// The parts of `run` whose contents the store or RAM holds.
    pub fn populated(&self, run: Run) -> Vec<Run> {
        let pages = self.table.touched(run).into_iter().flat_map(Run::pages);
        Run::coalesce(pages.filter(|&page| !self.table.peek(page).is_blank())).collect()
    }

    /// Whether some page of `run` is only in the store.
    pub fn has_evicted(&self, run: Run) -> bool {
        run.pages().any(|page| self.table.peek(page).is_evicted())
    }

    /// Calls `lock_all`, and then unlocks the staging area. The kernel moves a locked page only to
    /// a place that is locked too, which is what keeps the evictor off such pages.
    pub fn around_mlockall<R>(&self, lock_all: impl FnOnce() -> R) -> R {
        let _no_eviction = self.staging.between_batches();
        let result = lock_all();
        self.staging.unlock();
        result
    }

    fn request_resync(&self) {
        self.eviction.resync_due.store(true, Relaxed);
    }

    fn pages(&self) -> Pages<'_> {
        let Self { table, swap, kernel, budget, move_pause, write_credit, arrivals, stats, .. } =
            self;
        Pages { table, swap, kernel, budget, move_pause, write_credit, arrivals, stats }
    }

    fn claim(&self, page: PageNo, suitable: impl Fn(Entry) -> bool) -> Option<Claim> {
        self.pages().claim(page, suitable)
    }

    fn release(&self, claims: impl IntoIterator<Item = Claim>) {
        self.pages().release(claims);
    }

    fn give_up(&self, claim: &mut Claim, error: &StoreError) {
        self.pages().give_up(claim, error);
    }
}
