//! Carries out prefetches, with the next batch on its way while this one is mapped.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Pager;
use super::evict::Evictor;
use super::parking::Attendant;
use super::table::Claim;
use crate::addr::{Page, PageNo, Run};
use crate::os::futex::Bell;
use crate::policy::{Place, Prefetch};
use crate::stats::Counter;
use crate::store::{Channel, Completion, Lane, Request, StoreError};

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
    bell: Bell,
    awaited: AtomicUsize,
    latency_nanos: AtomicU64,
}

impl FetchQueue {
    pub fn push(&self, job: Job) {
        if job.len() > 0 {
            self.jobs.lock().unwrap().push_back(job);
            self.bell.ring();
        }
    }

    fn pop(&self) -> Option<Job> {
        let (mut jobs, awaited) = (self.jobs.lock().unwrap(), PageNo(self.awaited.load(Relaxed)));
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
                    Some(queue.bell.wait_for(|| queue.pop()))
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
        // A fence waits for these claims, and may be what keeps the evictor from making room.
        let blocked = || pager.table.is_fenced(Run::ALL) || pager.budget.is_paused();
        let since = Instant::now();
        pager.recycler.ask(job.recyclable());
        let give_up = |reserved| {
            let given = pager.recycler.given();
            given > 0 && reserved + given + job.tripwires.len() >= job.len()
                || blocked()
                || since.elapsed() > Duration::from_millis(100)
        };
        let mut room = pager.budget.room_for_prefetch(job.len(), give_up);
        let mut frames = pager.recycler.collect(pager);

        channel.complete(loads, &mut |completion| {
            let Completion::Loaded { first, mut pages } = completion else { return };
            pager.stats.add(Counter::PagesIn, pages.len());
            // A tripwire that is being waited for has done its work.
            let parks = |claim: &Claim| job.tripwires.contains(&claim.page);
            let together = |a: &Claim, b: &Claim| a.page + 1 == b.page && !parks(a) && !parks(b);
            let mut at = first;
            for mut run in job.claims[first..][..pages.len()].chunk_by_mut(together) {
                let mut contents: &[Page] = pages.split_off(..run.len()).expect("one page a claim");
                let (index, is_tripwire) = (at, parks(&run[0]));
                at += run.len();
                if is_tripwire && !pager.table.is_waited_for(&run[0]) {
                    attendant.park(&mut run[0], &contents[0]);
                    continue;
                } else if !is_tripwire {
                    let taken = frames.fill(index, contents);
                    (run, contents) = (&mut run[taken..], &contents[taken..]);
                }
                if room.pages() >= run.len() || is_tripwire {
                    pager.install(run, contents, job.writable && !is_tripwire, &mut room);
                }
            }
        });
        frames.install(&mut job.claims, &mut room);
        drop(room);
        pager.release(job.claims);
    }
}
