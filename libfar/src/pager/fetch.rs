//! Carries out prefetches, and populates blank pages ahead of their use. The first fetcher takes every
//! job that it can, and the others join in while the program waits for it.

use std::collections::VecDeque;
use std::slice::{from_mut, from_ref};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use far_config::Bytes;
use far_store::{Channel, Completion, Lane, Request, StoreError};
use far_sys::addr::{Page, Run};

use super::Pager;
use super::budget::Room;
use super::evict::Evictor;
pub(super) use super::fetch_queue::Job;
use super::fetch_queue::{FetchQueue, Role};
use super::pages::Pages;
use super::parking::CellAllocator;
use super::recycler::SpareFrames;
use super::staging::Area;
use super::sync::{Instant, Mutex};
use crate::stats::Counter;

/// How long a prefetch waits for room. Faults on its pages wait with it.
const DEADLINE: Duration = Duration::from_millis(100);
/// Spare frames are freed once no job has wanted any for this long.
const SPARE_TIME: Duration = Duration::from_millis(50);
/// A smaller budget has too little on its way at once to occupy another fetcher.
const BUDGET_FOR_EACH: Bytes = Bytes(32 << 20);
/// Beyond this many they would only queue for the policy, and to write.
const MOST_FETCHERS: usize = 8;

/// How many fetchers a process gets.
pub(super) fn fetchers(budget: Bytes, cores: usize) -> usize {
    ((budget.0 / BUDGET_FOR_EACH.0) as usize).min(cores).clamp(1, MOST_FETCHERS)
}

pub(super) struct Fetcher {
    pages: Pages<'static>,
    queue: &'static FetchQueue,
    role: Role,
    spare: SpareFrames<'static>,
    /// When a job last wanted some.
    spare_wanted_at: Instant,
    channel: Box<dyn Channel>,
    cells: &'static Mutex<CellAllocator>,
    zeros: &'static [Page],
    evictor: Evictor,
}

impl Fetcher {
    /// All of a pager's fetchers.
    pub(super) fn all(pager: &'static Pager, evictor: &Evictor) -> Result<Vec<Self>, StoreError> {
        let (pages, queue) = (pager.pages(), &pager.fetches);
        let cells = &*Box::leak(Box::new(Mutex::new(CellAllocator::new(pages, &pager.lot))));
        let new = |(index, area): (_, &'static Area)| {
            let channel = pager.store.channel(Lane::Background)?;
            let role = if index == 0 { Role::First } else { Role::Helper };
            let (spare, evictor) = (SpareFrames::new(pages, area.run()), evictor.with_area(area));
            Ok(Self {
                pages,
                queue,
                role,
                spare,
                spare_wanted_at: Instant::now(),
                channel,
                cells,
                zeros: &pager.zeros,
                evictor,
            })
        };
        pager.staging.of_fetchers().iter().enumerate().map(new).collect()
    }

    pub(super) fn run(&mut self) -> ! {
        let (queue, mut sent) = (self.queue, VecDeque::new());
        loop {
            // The first has one batch on its way while it maps another. Where that gains nothing, the
            // batch is better left to a helper.
            let in_flight = if self.role == Role::First && self.channel.overlaps() { 2 } else { 1 };
            while sent.len() < in_flight {
                let next = if sent.is_empty() { Some(self.await_job()) } else { queue.pop() };
                let Some(job) = next else { break };
                if job.is_blank() {
                    self.populate(job);
                    continue;
                }
                let loads = job.loads();
                self.channel.submit(&loads);
                sent.push_back((job, loads, Instant::now()));
            }
            let (job, loads, sent_at) = sent.pop_front().expect("one was just sent");
            self.finish(job, &loads);
            queue.note_latency(sent_at.elapsed());
        }
    }

    fn await_job(&mut self) -> Job {
        loop {
            if self.spare.count() > 0 && self.spare_wanted_at.elapsed() >= SPARE_TIME {
                self.spare.free(0);
            }
            let limit = (self.spare.count() > 0).then_some(SPARE_TIME);
            if let Some(job) = self.queue.next(self.role, limit) {
                return job;
            }
        }
    }

    /// Returns how many frames a job should take, and evicts for them if room has to be made anyway.
    fn gather_frames(&mut self, job: &Job) -> usize {
        let Pages { budget, table, kernel, .. } = self.pages;
        // The frame of a page that a fork has shared is a fresh copy, for which there is no room.
        if job.recyclable == 0 || table.shared.load(Relaxed) > 0 || !kernel.can_move_in() {
            return 0;
        }
        self.spare_wanted_at = Instant::now();
        let wanted = job.recyclable;
        let lacking = wanted.saturating_sub(self.spare.count());
        if lacking > 0 && budget.excess(lacking) > 0 {
            self.spare.top_up(wanted, |frames| self.evictor.recycle_into(lacking, frames));
        }
        wanted
    }

    /// Maps zeros at blank pages.
    fn populate(&mut self, mut job: Job) {
        let wanted = self.gather_frames(&job);
        let mut frames = self.spare.take(wanted);
        let recycled = frames.count();
        let mut room = await_room(self.pages, job.len() - recycled);
        Page::bytes_mut(frames.contents()).fill(0);
        frames.install(
            Vec::from_iter((recycled > 0).then_some(0..recycled)),
            &mut job.claims,
            &mut room,
        );
        for run in job.claims[recycled..].chunks_mut(self.zeros.len()) {
            if room.pages() >= run.len() {
                self.pages.install(run, &self.zeros[..run.len()], true, &mut room);
            }
        }
        drop(room);
        self.pages.release(job.claims);
    }

    /// Pages that cannot be loaded or placed stay far. A fault on one will say why.
    fn finish(&mut self, mut job: Job, loads: &[Request<'_>]) {
        let wanted = self.gather_frames(&job);
        let Self { pages, channel, cells, spare, .. } = self;
        let mut frames = spare.take(wanted);
        let mut room = await_room(*pages, job.len() - frames.count());
        let (Job { claims, mapped, writable, .. }, recycled) = (&mut job, frames.count());
        let mut filled = Vec::new();
        channel.complete_into(loads, frames.contents(), &mut |completion| {
            let Completion::Loaded { first, pages: loaded } = completion else { return };
            pages.move_pause.hold_worker();
            pages.stats.add(Counter::PagesIn, loaded.len());
            let end = first + loaded.len();
            let [copied, parked] = [recycled, *mapped].map(|at| at.clamp(first, end));
            filled.extend((first < copied).then_some(first..copied));
            let mut rest = &loaded[copied - first..];
            for run in claims[copied..parked].chunk_by_mut(|a, b| a.page + 1 == b.page) {
                let contents = rest.split_off(..run.len()).expect("one page a claim");
                if room.pages() >= run.len() {
                    pages.install(run, contents, *writable, &mut room);
                }
            }
            for (claim, contents) in claims[parked..end].iter_mut().zip(rest) {
                // A tripwire that is being waited for has done its work.
                if pages.table.is_waited_for(claim) && room.pages() > 0 {
                    pages.install(from_mut(claim), from_ref(contents), false, &mut room);
                } else {
                    cells.lock().park(claim, contents, &mut room);
                }
            }
        });
        frames.install(filled, &mut job.claims, &mut room);
        drop(room);
        pages.release(job.claims);
    }
}

/// Waits until there is room for so many pages, unless that may never be.
fn await_room(Pages { budget, table, .. }: Pages<'static>, pages: usize) -> Room<'static> {
    let since = Instant::now();
    budget.room_for_prefetch(pages, || {
        // A range lock waits for these claims, and may be what keeps the evictor from making room.
        let is_blocked = table.is_range_locked(Run::ALL) || budget.is_paused();
        // Pages that cannot be evicted may have taken the room since it was ordered.
        let is_too_large = budget.held() > 0 && pages >= budget.capacity() / 4;
        is_blocked || is_too_large || since.elapsed() > DEADLINE
    })
}
