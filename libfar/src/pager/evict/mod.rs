//! Keeps room free, a batch at a time.
//!
//! A clean page is write-protected, so it can simply be dropped. A dirty page may be written at any
//! moment, by a thread or by a device, so it is taken away first and stored afterwards: `moving`
//! does that where the kernel can, and `in_place` elsewhere.

mod in_place;
mod moving;
mod write_back;

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;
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
use far_sys::{descriptors, mm};

/// Held pages are tried again no sooner than this, and for no more than 2% of the time.
const SOONEST_RETRY: Duration = Duration::from_millis(10);

pub struct Evictor {
    pager: &'static Pager,
    writer: Writer,
    mover: Option<moving::Mover>,
    in_place: in_place::InPlace,
    /// For discarding many runs in one call, until the kernel turns that down.
    process: Option<OwnedFd>,
    victims_were_clean: bool,
    held: Vec<PageNo>,
    /// The buffers of system calls for whose sake some pages are held.
    obeyed: Vec<Run>,
    retry_at: Instant,
    /// Evictions until the policy's view is next checked against the page table.
    until_stocktaking: usize,
}

impl Evictor {
    pub fn new(pager: &'static Pager) -> Result<Self, StartError> {
        Ok(Self {
            pager,
            writer: Writer::new(pager)?,
            mover: pager.uffd.can_move().then_some(moving::Mover { pager }),
            in_place: in_place::InPlace::new(pager)?,
            // SAFETY: there are no pages to discard.
            process: descriptors::own_pidfd()
                .ok()
                .filter(|fd| unsafe { mm::discard_many(fd.as_fd(), &[]) }),
            victims_were_clean: false,
            held: Vec::new(),
            obeyed: Vec::new(),
            retry_at: Instant::now(),
            until_stocktaking: 0,
        })
    }

    /// The body of the evictor's thread.
    pub fn run(evictor: &Mutex<Self>) -> ! {
        let Pager { budget, .. } = { evictor.lock().unwrap().pager };
        loop {
            let heard = budget.room_wanted.listen();
            let rest = evictor.lock().unwrap().step();
            if rest != Some(Duration::ZERO) {
                budget.room_wanted.wait(heard, rest);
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
                // Everything is fenced or in flight, or the policy has lost track.
                self.pager.request_stocktaking();
                Some(Duration::from_micros(500))
            }
        }
    }

    /// Makes room for `pages` more on the calling thread, if that is unlikely to wait for the store.
    /// The kernel then reuses the freed frames while they are still in this core's cache.
    pub fn lend_a_hand(evictor: &Mutex<Self>, pages: usize) {
        if let Ok(mut evictor) = evictor.try_lock()
            && evictor.victims_were_clean
            && let wanted @ 1.. = evictor.pager.budget.shortfall(pages)
        {
            evictor.make_room(wanted);
            if !evictor.held.is_empty() {
                evictor.pager.budget.room_wanted.ring();
            }
        }
    }

    /// Returns whether it got anywhere.
    fn make_room(&mut self, wanted: usize) -> bool {
        let pager = self.pager;
        let mut advisor = pager.advisor.lock().unwrap();
        if pager.stocktaking_due.swap(false, Relaxed) || self.until_stocktaking == 0 {
            self.until_stocktaking = 4 * advisor.take_stock(pager);
        }
        let Victims { mut pages, samples } = advisor.choose(pager, wanted.min(WINDOW_PAGES));
        drop(advisor);
        self.until_stocktaking = self.until_stocktaking.saturating_sub(pages.len());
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
        let _no_fork = pager.evicting.lock().unwrap();
        if pager.budget.is_paused() {
            return 0;
        }
        pager.evictor_thread.store(nix::unistd::gettid().as_raw() as u32, Relaxed);
        let claims: Vec<_> = pages.iter().filter_map(|&page| pager.claim(page, suitable)).collect();
        let (tried, holds) = (claims.len(), pager.holds.current());
        let [mut staying, mut clean, mut dirty] = [const { Vec::new() }; 3];
        for claim in claims {
            let in_use = holds.iter().find(|hold| hold.contains(claim.page));
            self.obeyed.extend(in_use.filter(|hold| !self.obeyed.contains(hold)));
            match claim.entry {
                entry if in_use.is_some() || entry.has(Flag::Pinned) => staying.push(claim),
                entry if !entry.has(Flag::Dirty) => clean.push(claim),
                entry if self.writer.is_hopeless(entry) => staying.push(claim),
                _ => dirty.push(claim),
            }
        }
        self.victims_were_clean =
            dirty.len() <= clean.len() / 8 || tried < 16 && self.victims_were_clean;
        self.drop_clean(&mut clean);
        self.finish(clean, 0);
        let (mut unmoved, recycled) = match &self.mover {
            Some(mover) => mover.evict(&mut dirty, &mut self.writer),
            None => (std::mem::take(&mut dirty), 0),
        };
        self.finish(dirty, recycled);
        let may_vanish = self.in_place.evict(&mut unmoved, &mut self.writer);
        self.finish(unmoved, 0);
        self.finish(staying, 0);
        // Writing to them takes back the kernel's leave to drop them.
        Run::coalesce(may_vanish).for_each(|run| _ = mm::hint(run, mm::Hint::PopulateWrite));
        tried
    }

    fn drop_clean(&mut self, claims: &mut [Claim]) {
        let runs: Vec<_> = Run::coalesce(claims.iter().map(|claim| claim.page)).collect();
        // SAFETY: the pages are write-protected, and the store has them.
        let at_once = |process: &OwnedFd| unsafe { mm::discard_many(process.as_fd(), &runs) };
        if runs.len() > 1 && self.process.as_ref().is_some_and(at_once) {
            claims.iter_mut().for_each(|claim| claim.entry = claim.entry.departed());
        } else {
            adjacent(claims).for_each(discard);
        }
        let dropped = claims.iter().filter(|claim| !claim.entry.has(Flag::Resident));
        self.pager.stats.add(Counter::CleanEvictions, dropped.count());
    }

    /// The frames of `recycled` pages stay in the budget.
    fn finish(&mut self, mut claims: Vec<Claim>, recycled: usize) {
        let mut departed = claims.len() - recycled;
        for claim in claims.iter_mut().filter(|claim| claim.entry.has(Flag::Resident)) {
            self.held.extend((!claim.entry.has(Flag::Held)).then_some(claim.page));
            claim.entry = claim.entry.with(Flag::Held);
            departed -= 1;
        }
        self.pager.budget.refund(departed);
        self.pager.release(claims);
    }
}

/// Claims in stretches of consecutive pages.
fn adjacent(claims: &mut [Claim]) -> impl Iterator<Item = &mut [Claim]> {
    claims.chunk_by_mut(|a, b| a.page + 1 == b.page)
}

fn run_of(claims: &[Claim]) -> Run {
    Run::new(claims[0].page, claims.len())
}

/// Frees consecutive write-protected pages that the store has, except for any that are locked.
fn discard(claims: &mut [Claim]) {
    // SAFETY: nobody can write to the pages, and the store has them.
    if unsafe { mm::advise(run_of(claims), libc::MADV_DONTNEED) }.is_ok() {
        claims.iter_mut().for_each(|claim| claim.entry = claim.entry.departed());
    } else if claims.len() > 1 {
        let (front, back) = claims.split_at_mut(claims.len() / 2);
        [front, back].into_iter().for_each(discard);
    }
}
