//! Carries out prefetches, with the next batch on its way while this one is mapped.

use far_sys::lock::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Pager;
use super::budget::Room;
use super::evict::Evictor;
use super::parking::Attendant;
use super::recycler::Frames;
use super::table::Claim;
use crate::stats::Counter;
use far_policy::{Place, Prefetch};
use far_store::{Channel, Completion, Lane, Request, StoreError};
use far_sys::addr::{Page, PageNo, Run};
use far_sys::futex::EventCount;

const IN_FLIGHT: usize = 2;
const SHORTEST_RECYCLED_RUN: usize = 64;

/// Claimed far pages, in ascending order.
pub struct Job {
    claims: Vec<Claim>,
    tripwires: Vec<PageNo>,
    writable: bool,
}

impl Job {
    /// Claims those pages of the order that are far.
    pub fn claim(pager: &Pager, order: Prefetch<'_>) -> Self {
        let claim = |&page: &PageNo| pager.claim(page, |entry| entry.place() == Place::Far);
        let mut claims: Vec<_> = order.pages.iter().filter_map(claim).collect();
        claims.sort_unstable_by_key(|claim| claim.page);
        Self { claims, tripwires: order.tripwires.into(), writable: order.for_writing }
    }

    pub fn len(&self) -> usize {
        self.claims.len()
    }

    /// How many of its pages could go into recycled frames. Each run of them costs a shootdown.
    fn recyclable(&self) -> usize {
        let runs = Run::coalesce(self.claims.iter().map(|claim| claim.page)).count();
        let pays = self.writable && runs * SHORTEST_RECYCLED_RUN <= self.len();
        if pays { self.len().saturating_sub(self.tripwires.len()) } else { 0 }
    }

    /// Waits until there is a place for each page, unless that may never be.
    fn await_room<'a>(&self, pager: &'a Pager) -> (Room<'a>, Frames<'a>) {
        let Pager { recycler, budget, table, .. } = pager;
        let (since, recyclable) = (Instant::now(), self.recyclable());
        recycler.ask(recyclable);
        let room = budget.room_for_prefetch(self.len(), |reserved| {
            let has_enough = recycler.given() > 0 && reserved + recycler.given() >= recyclable;
            // A range lock waits for these claims, and may be what keeps the evictor from making room.
            let is_blocked = table.is_range_locked(Run::ALL) || budget.is_paused();
            has_enough || is_blocked || since.elapsed() > Duration::from_millis(100)
        });
        (room, recycler.collect(pager))
    }

    fn has(&self, page: PageNo) -> bool {
        self.claims.binary_search_by_key(&page, |claim| claim.page).is_ok()
    }

    fn loads(&self) -> Vec<Request<'static>> {
        let at = |claim: &Claim| claim.entry.swap_addr().expect("a far page has a slot");
        self.claims.iter().map(at).map(Request::Load).collect()
    }
}

#[derive(Default)]
pub struct FetchQueue {
    jobs: Mutex<VecDeque<Job>>,
    wakeup: EventCount,
    awaited: AtomicUsize,
    latency_nanos: AtomicU64,
}

impl FetchQueue {
    pub fn push(&self, job: Job) {
        if job.len() > 0 {
            self.jobs.lock().push_back(job);
            self.wakeup.notify();
        }
    }

    fn pop(&self) -> Option<Job> {
        let (mut jobs, awaited) = (self.jobs.lock(), PageNo(self.awaited.load(Relaxed)));
        let index = jobs.iter().position(|job| job.has(awaited)).unwrap_or(0);
        jobs.remove(index)
    }

    /// A thread waits for `page`, so its job goes first.
    pub fn hurry(&self, page: PageNo) {
        self.awaited.store(page.0, Relaxed);
    }

    /// A moving average of how long a job takes once it has been sent.
    pub fn latency(&self) -> Duration {
        Duration::from_nanos(self.latency_nanos.load(Relaxed))
    }

    fn note_latency(&self, latest: Duration) {
        self.latency_nanos.store(((self.latency() * 7 + latest) / 8).as_nanos() as u64, Relaxed);
    }
}

pub struct Fetcher {
    pager: &'static Pager,
    channel: Box<dyn Channel>,
    attendant: Attendant,
    evictor: &'static Mutex<Evictor>,
}

impl Fetcher {
    pub fn new(
        pager: &'static Pager,
        evictor: &'static Mutex<Evictor>,
    ) -> Result<Self, StoreError> {
        let channel = pager.store.channel(Lane::Background)?;
        Ok(Self { pager, channel, attendant: Attendant::new(pager), evictor })
    }

    pub fn run(&mut self) -> ! {
        let queue = &self.pager.fetches;
        let mut sent = VecDeque::new();
        loop {
            while sent.len() < IN_FLIGHT {
                let next = if sent.is_empty() {
                    Some(queue.wakeup.wait_for(|| queue.pop()))
                } else {
                    queue.pop()
                };
                let Some(job) = next else { break };
                let loads = job.loads();
                self.channel.submit(&loads);
                sent.push_back((job, loads, Instant::now()));
            }
            let (job, loads, sent_at) = sent.pop_front().expect("one was just sent");
            self.finish(job, &loads);
            queue.note_latency(sent_at.elapsed());
        }
    }

    /// Pages that cannot be loaded or placed stay far. A fault on one will say why.
    fn finish(&mut self, mut job: Job, loads: &[Request<'_>]) {
        let Self { pager, channel, attendant, evictor } = self;
        Evictor::lend_a_hand(evictor, job.len());
        let (mut room, mut frames) = job.await_room(pager);
        channel.complete(loads, &mut |completion| {
            let Completion::Loaded { mut first, mut pages } = completion else { return };
            pager.stats.add(Counter::PagesIn, pages.len());
            let parks = |claim: &Claim| job.tripwires.contains(&claim.page);
            let together = |a: &Claim, b: &Claim| a.page + 1 == b.page && !parks(a) && !parks(b);
            for run in job.claims[first..][..pages.len()].chunk_by_mut(together) {
                let contents: &[Page] = pages.split_off(..run.len()).expect("one page a claim");
                if !parks(&run[0]) {
                    let recycled = frames.fill(first, contents);
                    if recycled + room.pages() >= run.len() {
                        let rest = &contents[recycled..];
                        pager.install(&mut run[recycled..], rest, job.writable, &mut room);
                    }
                } else if pager.table.is_waited_for(&run[0]) && room.pages() > 0 {
                    // A tripwire that is being waited for has done its work.
                    pager.install(run, contents, false, &mut room);
                } else {
                    attendant.park(&mut run[0], &contents[0]);
                }
                first += run.len();
            }
        });
        frames.install(&mut job.claims, &mut room);
        drop(room);
        pager.release(job.claims);
    }
}
