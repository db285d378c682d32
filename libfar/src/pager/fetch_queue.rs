//! Prefetches that have been ordered and not yet sent.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use far_policy::{Place, Prefetch};
use far_store::Request;
use far_sys::addr::{PageNo, Run};

use super::entry::{Entry, Flag};
use super::pages::Pages;
use super::sync::{EventCount, Instant, Mutex};
use super::table::{Claim, PageTable};

/// A shorter run saves less by being recycled than its shootdown costs.
const SHORTEST_RECYCLED_RUN: usize = 5;

/// Claimed pages, all far or all blank.
pub(super) struct Job {
    /// Those to be mapped, and then those to be parked, each in ascending order.
    pub claims: Vec<Claim>,
    /// How many the former are.
    pub mapped: usize,
    pub writable: bool,
    /// How many of its pages could go into recycled frames.
    pub recyclable: usize,
}

impl Job {
    /// Claims those pages of the order that are far.
    pub(super) fn claim<'a>(pages: impl Into<Pages<'a>>, order: Prefetch<'_>) -> Self {
        let pages = pages.into();
        let claim = |&page: &PageNo| pages.claim(page, |entry| entry.place() == Place::Far);
        let mut claims: Vec<_> = order.pages.iter().filter_map(claim).collect();
        claims.sort_unstable_by_key(|claim| claim.page);
        let runs = Run::coalesce(claims.iter().map(|claim| claim.page)).count();
        let parked = Vec::from_iter(claims.extract_if(.., |it| order.tripwires.contains(&it.page)));
        let mapped = claims.len();
        claims.extend(parked);
        let has_long_runs = runs * SHORTEST_RECYCLED_RUN <= claims.len();
        // Only a writable page can go into a recycled frame, and that is worth the check.
        let writable = order.for_writing
            || pages.can_check_later(&claims)
                && (has_long_runs || pages.write_credit.spend(mapped));
        let recyclable = if writable && has_long_runs { mapped } else { 0 };
        Self { claims, mapped, writable, recyclable }
    }

    /// Claims the blank pages that `run` begins with, in the mapping of the far page `anchor`.
    pub(super) fn claim_blank(pages: Pages<'_>, run: Run, anchor: PageNo) -> Self {
        let mut claims =
            Vec::from_iter(run.pages().map_while(|it| pages.claim(it, Entry::is_blank)));
        pages.keep_within_mapping(anchor, &mut claims);
        Self { mapped: claims.len(), writable: true, recyclable: claims.len(), claims }
    }

    pub(super) fn is_blank(&self) -> bool {
        self.claims.iter().all(|claim| claim.entry.is_blank())
    }

    pub(super) fn len(&self) -> usize {
        self.claims.len()
    }

    pub(super) fn loads(&self) -> Vec<Request<'static>> {
        let at = |claim: &Claim| claim.entry.swap_addr().expect("a far page has a slot");
        self.claims.iter().map(at).map(Request::Load).collect()
    }
}

/// A fetcher's part. A thread that waits for a prefetch leaves its core to a helper.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    First,
    Helper,
}

pub(super) struct FetchQueue {
    table: &'static PageTable,
    jobs: Mutex<VecDeque<Job>>,
    wakeup: EventCount,
    help_wanted: EventCount,
    /// The page for which a thread last had to wait.
    awaited: AtomicUsize,
    latency_nanos: AtomicU64,
}

impl FetchQueue {
    pub(super) fn new(table: &'static PageTable) -> Self {
        let (jobs, wakeup, help_wanted, awaited, latency_nanos) = Default::default();
        Self { table, jobs, wakeup, help_wanted, awaited, latency_nanos }
    }

    /// A blank job goes first, since it need not wait for the store.
    pub(super) fn push(&self, job: Job) {
        if job.len() > 0 {
            let push = if job.is_blank() { VecDeque::push_front } else { VecDeque::push_back };
            push(&mut self.jobs.lock(), job);
            self.wakeup.notify();
            if self.table.peek(PageNo(self.awaited.load(Relaxed))).has(Flag::Waited) {
                self.help_wanted.notify();
            }
        }
    }

    pub(super) fn pop(&self) -> Option<Job> {
        self.jobs.lock().pop_front()
    }

    /// Waits for a job, or for `limit`. A helper is woken only while a thread waits.
    pub(super) fn next(&self, role: Role, limit: Option<Duration>) -> Option<Job> {
        let wakeup = if role == Role::First { &self.wakeup } else { &self.help_wanted };
        let since = Instant::now();
        loop {
            let (key, job) = (wakeup.prepare_wait(), self.pop());
            if job.is_some() || limit.is_some_and(|limit| since.elapsed() >= limit) {
                return job;
            }
            wakeup.wait(key, limit);
        }
    }

    /// A thread waits for `page`, so the helpers join in.
    pub(super) fn note_wait(&self, page: PageNo) {
        self.awaited.store(page.0, Relaxed);
        self.help_wanted.notify();
    }

    /// A moving average of how long a job takes once it has been sent.
    pub(super) fn latency(&self) -> Duration {
        Duration::from_nanos(self.latency_nanos.load(Relaxed))
    }

    pub(super) fn note_latency(&self, latest: Duration) {
        self.latency_nanos.store(((self.latency() * 7 + latest) / 8).as_nanos() as u64, Relaxed);
    }
}
