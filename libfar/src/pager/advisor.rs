//! Runs the policy over the trace, off the fault path, and shows it the real memory.

use std::time::{Duration, Instant};

use far_policy::trace::Consumer;
use far_policy::{Memory, Place, Policy, Prefetch, Victims};
use far_sys::addr::{PAGE_SIZE, PageNo, Run};

use super::Pager;
use super::entry::Flag;
use super::fetch::Job;
use super::lines::Lines;
use crate::stats::Counter;

pub(super) struct Advisor {
    consumer: Consumer,
    policy: Box<dyn Policy>,
    started: Instant,
}

impl Advisor {
    pub(super) fn new(consumer: Consumer, policy: Box<dyn Policy>) -> Self {
        Self { consumer, policy, started: Instant::now() }
    }

    /// The body of the policy's thread.
    pub(super) fn run(pager: &Pager) -> ! {
        loop {
            let key = pager.trace_waiting.prepare_wait();
            pager.advisor.lock().catch_up(pager);
            pager.trace_waiting.wait(key, None);
        }
    }

    fn catch_up(&mut self, pager: &Pager) {
        let (mut memory, lost) = (Live { pager, started: self.started }, self.consumer.lost());
        pager.tap.flush();
        self.consumer.drain(&pager.table.frames, |access| {
            // A record can outlast its page's stay in RAM.
            let entry = pager.table.peek(access.page);
            if [Flag::Resident, Flag::Parked, Flag::Busy].into_iter().any(|flag| entry.has(flag)) {
                self.policy.observe(access, &mut memory);
            }
        });
        pager.tap.set_eager(self.policy.is_eager());
        pager.lot.expect(self.policy.tripwires());
        pager.stats.add(Counter::TraceRecordsLost, (self.consumer.lost() - lost) as usize);
    }

    pub(super) fn choose(&mut self, pager: &Pager, wanted: usize) -> Victims {
        self.catch_up(pager);
        let mut victims = Victims::default();
        self.policy.choose(wanted, &Live { pager, started: self.started }, &mut victims);
        victims
    }

    /// Shows the policy every local page, since the trace can lose records and has none for a fork
    /// or a move. Returns how many pages it had to look at.
    pub(super) fn resync(&mut self, pager: &Pager) -> usize {
        self.catch_up(pager);
        let windows = pager.table.touched(Run::ALL);
        let pages = windows.iter().flat_map(|window| window.pages());
        let local = pages.filter(|&page| pager.table.peek(page).place() == Place::Local);
        local.for_each(|page| self.policy.adopt(page));
        windows.iter().map(|window| window.len()).sum()
    }
}

struct Live<'a> {
    pager: &'a Pager,
    started: Instant,
}

impl Live<'_> {
    fn read_parked(&self, page: PageNo, into: &mut [u8]) -> bool {
        let claim = self.pager.claim(page, |entry| entry.place() == Place::Parked);
        let copy = claim.as_ref().and_then(|claim| self.pager.lot.copy_of(claim));
        let is_read = copy.map(|copy| into.copy_from_slice(&copy.0)).is_some();
        self.pager.pages().release(claim);
        is_read
    }
}

impl Memory for Live<'_> {
    fn capacity(&self) -> usize {
        self.pager.budget.capacity()
    }

    fn place(&self, page: PageNo) -> Place {
        match self.pager.table.peek(page).place() {
            Place::Far if Lines::windows().is_some_and(|it| it.contains(page)) => Place::Nowhere,
            place => place,
        }
    }

    fn read(&self, page: PageNo) -> Option<Vec<u64>> {
        let mut words = vec![[0; 8]; PAGE_SIZE / 8];
        let is_read = match self.place(page) {
            Place::Local => self.pager.kernel.vm.peek(page, words.as_flattened_mut()),
            Place::Parked => self.read_parked(page, words.as_flattened_mut()),
            _ => false,
        };
        is_read.then(|| words.into_iter().map(u64::from_ne_bytes).collect())
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn latency(&self) -> Duration {
        self.pager.fetches.latency()
    }

    /// Claims the pages at once, so that a thread which gets there first waits for the whole batch
    /// instead of loading it page by page.
    fn prefetch(&mut self, order: Prefetch<'_>) {
        let is_random = |&page: &PageNo| self.pager.table.peek(page).has(Flag::Random);
        if order.pages.iter().all(is_random) {
            return;
        }
        let job = Job::claim(self.pager, order);
        self.pager.stats.add(Counter::PagesPrefetched, job.len());
        self.pager.fetches.push(job);
    }

    fn count_hits(&mut self, pages: usize) {
        self.pager.stats.add(Counter::PrefetchHits, pages);
    }
}
