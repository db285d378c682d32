//! Keeps room free, a batch at a time.
//!
//! A clean page is write-protected, so it can simply be dropped. A dirty page may be written at any
//! moment, by a thread or by a device, so it is taken away first and stored afterwards. `moving` does
//! both where the kernel can, and `in_place` elsewhere.

mod in_place;
mod moving;
mod spans;
mod write_back;

use far_sys::lock::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

pub use in_place::buffer_pages;
use write_back::Writer;

use super::entry::{Entry, Flag};
use super::fetch::Job;
use super::table::Claim;
use super::{Pager, StartError};
use crate::stats::Counter;
use far_policy::{Place, Prefetch, Victims};
use far_sys::addr::{PageNo, Run, WINDOW_PAGES};
use far_sys::{kernel, mm};

/// Held pages are tried again no sooner than this, and for no more than 2% of the time.
const SOONEST_RETRY: Duration = Duration::from_millis(10);

pub struct Evictor {
    pager: &'static Pager,
    writer: Writer,
    mover: moving::Mover,
    in_place: in_place::InPlace,
    /// Whether KSM has ever been at work, and when that was last looked at.
    merging: (bool, Instant),
    victims_were_clean: bool,
    held: Vec<PageNo>,
    /// The buffers of system calls for whose sake some pages are held.
    obeyed: Vec<Run>,
    retry_at: Instant,
    /// Evictions until the policy's view is next checked against the page table.
    until_resync: usize,
}

impl Evictor {
    pub fn new(pager: &'static Pager) -> Result<Self, StartError> {
        Ok(Self {
            pager,
            writer: Writer::new(pager)?,
            mover: moving::Mover { pager },
            in_place: in_place::InPlace::new(pager)?,
            merging: (kernel::merges_pages(), Instant::now()),
            victims_were_clean: false,
            held: Vec::new(),
            obeyed: Vec::new(),
            retry_at: Instant::now(),
            until_resync: 0,
        })
    }

    /// The body of the evictor's thread.
    pub fn run(evictor: &Mutex<Self>) -> ! {
        let Pager { budget, .. } = { evictor.lock().pager };
        loop {
            let key = budget.room_wanted.prepare_wait();
            let rest = evictor.lock().step();
            if rest != Some(Duration::ZERO) {
                budget.room_wanted.wait(key, rest);
            }
        }
    }

    /// Does one piece of work, if there is any. Returns how long it may be left alone.
    fn step(&mut self) -> Option<Duration> {
        let is_resident = |entry: Entry| entry.has(Flag::Resident);
        self.pager.eviction_order.carry_out(|pages| _ = self.evict(pages, is_resident));
        let holds = std::cell::LazyCell::new(|| self.pager.holds.current());
        let call_ended = self.obeyed.iter().any(|hold| !holds.contains(hold));
        if call_ended || !self.held.is_empty() && Instant::now() >= self.retry_at {
            self.retry_held();
        }
        match self.pager.budget.shortfall(0) {
            0 => (!self.held.is_empty())
                .then(|| self.retry_at.saturating_duration_since(Instant::now())),
            wanted if self.make_room(wanted) => Some(Duration::ZERO),
            _ => {
                // Everything is range-locked or in flight, or the policy has lost track.
                self.pager.request_resync();
                Some(Duration::from_micros(500))
            }
        }
    }

    /// Makes room for `pages` more on the calling thread, if that is unlikely to wait for the store.
    /// The kernel then reuses the freed frames while they are still in this core's cache.
    pub fn lend_a_hand(evictor: &Mutex<Self>, pages: usize) {
        if let Some(mut evictor) = evictor.try_lock()
            && evictor.victims_were_clean
            && let wanted @ 1.. = evictor.pager.budget.shortfall(pages)
        {
            evictor.make_room(wanted);
            if !evictor.held.is_empty() {
                evictor.pager.budget.room_wanted.notify();
            }
        }
    }

    /// Returns whether it got anywhere.
    fn make_room(&mut self, wanted: usize) -> bool {
        let pager = self.pager;
        let mut advisor = pager.advisor.lock();
        if pager.resync_due.swap(false, Relaxed) || self.until_resync == 0 {
            self.until_resync = 4 * advisor.resync(pager);
        }
        let Victims { mut pages, samples } = advisor.choose(pager, wanted.min(WINDOW_PAGES));
        drop(advisor);
        self.until_resync = self.until_resync.saturating_sub(pages.len());
        pages.extend(&samples);
        let tried = self.evict(pages, |entry| entry.place() == Place::Local);
        let park = Prefetch { pages: &samples, tripwires: &samples, for_writing: false };
        pager.fetches.push(Job::claim(pager, park));
        tried > 0
    }

    fn retry_held(&mut self) {
        let (pager, began) = (self.pager, Instant::now());
        let is_held = |entry: Entry| entry.has(Flag::Held);
        let mut held = std::mem::take(&mut self.held);
        held.sort_unstable();
        held.dedup();
        self.obeyed.clear();
        self.writer.forget_failure();
        for pages in held.chunks(WINDOW_PAGES) {
            self.evict_batch(pages, is_held);
        }
        held.retain(|&page| is_held(pager.table.peek(page)));
        self.held = held;
        pager.budget.set_held(self.held.len());
        self.retry_at = Instant::now() + SOONEST_RETRY.max(began.elapsed() * 50);
    }

    fn evict(&mut self, mut pages: Vec<PageNo>, suitable: fn(Entry) -> bool) -> usize {
        pages.sort_unstable();
        let tried = pages.chunks(WINDOW_PAGES).map(|batch| self.evict_batch(batch, suitable)).sum();
        self.pager.budget.set_held(self.held.len());
        tried
    }

    /// Returns how many pages it could claim. Each of those is evicted or else held.
    fn evict_batch(&mut self, pages: &[PageNo], suitable: fn(Entry) -> bool) -> usize {
        let pager = self.pager;
        let no_fork = pager.evicting.lock();
        if pager.budget.is_paused() {
            return 0;
        }
        pager.evictor_thread.store(nix::unistd::gettid().as_raw() as u32, Relaxed);
        let mut claims =
            Vec::from_iter(pages.iter().filter_map(|&page| pager.claim(page, suitable)));
        self.check_protection(&mut claims);
        let (tried, holds) = (claims.len(), pager.holds.current());
        let [mut staying, mut clean, mut dirty] = [const { Vec::new() }; 3];
        for claim in claims {
            let in_use = holds.iter().find(|hold| hold.contains(claim.page));
            self.obeyed.extend(in_use.filter(|hold| !self.obeyed.contains(hold)));
            match claim.entry {
                entry if in_use.is_some() || entry.has(Flag::Pinned) => staying.push(claim),
                entry if !entry.has(Flag::Dirty) => clean.push(claim),
                entry if self.writer.is_hopeless(entry) && !entry.has(Flag::Lazy) => {
                    staying.push(claim)
                }
                _ => dirty.push(claim),
            }
        }
        self.victims_were_clean =
            dirty.len() <= clean.len() / 8 || tried < 16 && self.victims_were_clean;
        let (mut clean, moved) = self.move_out(clean);
        self.in_place.evict_clean(&mut clean);
        pager.stats.add(Counter::CleanEvictions, moved + self.finish(clean, 0));
        let (mut dirty, _) = self.move_out(dirty);
        let mut may_vanish = Vec::new();
        while !dirty.is_empty() {
            let mut chunk = Vec::from_iter(dirty.drain(..dirty.len().min(self.in_place.at_once())));
            may_vanish.extend(self.in_place.evict_dirty(&mut chunk, &mut self.writer));
            self.finish(chunk, 0);
        }
        self.finish(staying, 0);
        drop(no_fork);
        // Writing to them takes back the kernel's leave to drop them.
        Run::coalesce(may_vanish).for_each(|run| _ = mm::hint(run, mm::Hint::PopulateWrite));
        tried
    }

    /// KSM is kept off far memory, but a call that bypasses libc can let it back in. On some kernels
    /// it drops write protection, and a page that lacks that may have been written.
    fn check_protection(&mut self, claims: &mut [Claim]) {
        if self.merging.1.elapsed() > Duration::from_millis(100) {
            self.merging = (self.merging.0 || kernel::merges_pages(), Instant::now());
        }
        for run in adjacent(claims).filter(|_| self.merging.0) {
            let pages = run_of(run);
            for page in self.pager.kernel.inspector.unprotected(pages) {
                run[page - pages.start].entry = run[page - pages.start].entry.unprotected();
            }
        }
    }

    /// Evicts those that can be moved. Returns the others, and how many have left.
    fn move_out(&mut self, claims: Vec<Claim>) -> (Vec<Claim>, usize) {
        if claims.is_empty() || !self.pager.kernel.can_move() {
            return (claims, 0);
        }
        // The kernel could take a lazy page from the staging area too.
        let (mut others, mut movable): (Vec<_>, _) =
            claims.into_iter().partition(|claim| claim.entry.has(Flag::Lazy));
        let (unmoved, recycled) = self.mover.evict(&mut movable, &mut self.writer);
        others.extend(unmoved);
        others.sort_unstable_by_key(|claim| claim.page);
        (others, self.finish(movable, recycled))
    }

    /// Returns how many pages have left. The frames of `recycled` ones stay in the budget.
    fn finish(&mut self, mut claims: Vec<Claim>, recycled: usize) -> usize {
        let mut departed = claims.len();
        for claim in claims.iter_mut().filter(|claim| claim.entry.has(Flag::Resident)) {
            self.held.extend((!claim.entry.has(Flag::Held)).then_some(claim.page));
            claim.entry = claim.entry.with(Flag::Held);
            departed -= 1;
        }
        self.pager.budget.refund(departed - recycled);
        self.pager.release(claims);
        departed
    }
}

/// Claims in stretches of consecutive pages.
fn adjacent(claims: &mut [Claim]) -> impl Iterator<Item = &mut [Claim]> {
    claims.chunk_by_mut(|a, b| a.page + 1 == b.page)
}

fn run_of(claims: &[Claim]) -> Run {
    Run::new(claims[0].page, claims.len())
}

fn runs(claims: &[Claim]) -> impl Iterator<Item = Run> {
    Run::coalesce(claims.iter().map(|claim| claim.page))
}
