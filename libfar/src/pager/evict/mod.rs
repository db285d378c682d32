//! Keeps room free, a batch at a time.
//!
//! A clean page is write-protected, so it can simply be dropped. A dirty page may be written at any
//! moment, by a thread or by a device, so it is taken away first and stored afterwards. `moving` does
//! both where the kernel can, and `in_place` elsewhere.
//!
//! The evictor's thread and each fetcher have an [`Evictor`], and they move and check pages in parallel.

mod held;
mod in_place;
mod moving;
mod requests;
mod spans;
mod write_back;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use far_policy::{Place, Prefetch, Victims};
use far_sys::addr::{PageNo, Run, WINDOW_PAGES};
use far_sys::mm::Hint;
use far_sys::vm::Activity;
use held::Held;
use in_place::InPlace;
pub(super) use in_place::buffer_pages;
use moving::Mover;
pub(super) use requests::Requests;
use write_back::Writer;

use super::entry::{Entry, Flag};
use super::fetch_queue::{FetchQueue, Job};
use super::holds::Holds;
use super::huge::HugePages;
use super::pages::Pages;
use super::staging::Area;
use super::table::Claim;
use super::{Pager, StartError};
use crate::pager::sync::{Instant, Mutex};
use crate::stats::Counter;

/// The policy, as the evictor sees it.
pub(super) trait Chooser: Sync {
    /// About `wanted` pages to take away.
    fn choose(&self, wanted: usize) -> Victims;
    /// Shows it every local page. Returns how many pages that took looking at.
    fn resync(&self) -> usize;
}

pub(super) struct Evictor {
    pages: Pages<'static>,
    requests: &'static Requests,
    common: &'static Common,
    chooser: &'static dyn Chooser,
    holds: &'static Holds,
    fetches: &'static FetchQueue,
    huge_pages: &'static HugePages,
    mover: Mover,
    /// Whether KSM has ever been at work, and when that was last looked at.
    merging: (bool, Instant),
}

/// What a pager's evictors have one of.
struct Common {
    writer: Writer,
    in_place: Mutex<InPlace>,
    held: Mutex<Held>,
    /// Evictions until the policy's view is next checked against the page table.
    until_resync: AtomicUsize,
}

impl Evictor {
    /// The one for the evictor's thread.
    pub(super) fn new(pager: &'static Pager) -> Result<Self, StartError> {
        let Pager { eviction, holds, fetches, huge_pages, staging, .. } = pager;
        let pages = pager.pages();
        let common = Box::leak(Box::new(Common {
            writer: Writer::new(pager)?,
            in_place: Mutex::new(InPlace::new(pages)?),
            held: Mutex::new(Held::new(pages)),
            until_resync: 0.into(),
        }));
        Ok(Self {
            pages,
            requests: eviction,
            common,
            chooser: pager,
            holds,
            fetches,
            huge_pages,
            mover: Mover::new(pages, staging.of_evictor()),
            merging: (pages.kernel.vm.may_be(Activity::Merging), Instant::now()),
        })
    }

    /// One for another thread.
    pub(super) fn with_area(&self, area: &'static Area) -> Self {
        Self { mover: Mover::new(self.pages, area), ..*self }
    }

    /// The body of the evictor's thread.
    pub(super) fn run(&mut self) -> ! {
        let budget = self.pages.budget;
        loop {
            let key = budget.room_wanted.prepare_wait();
            let rest = self.step();
            if rest != Some(Duration::ZERO) {
                budget.room_wanted.wait(key, rest);
            }
        }
    }

    /// Does one piece of work, if there is any. Returns how long it may be left alone.
    fn step(&mut self) -> Option<Duration> {
        let is_resident = |entry: Entry| entry.has(Flag::Resident);
        self.requests.order.carry_out(|pages| _ = self.evict(pages, is_resident));
        let due = self.common.held.lock().begin_retry(self.holds);
        due.inspect(|pages| self.retry(pages));
        match self.pages.budget.shortfall() {
            0 => self.common.held.lock().rest(),
            wanted if self.make_room(wanted) => Some(Duration::ZERO),
            _ => {
                // Everything is range-locked or in flight, or the policy has lost track.
                self.requests.resync_due.store(true, Relaxed);
                Some(Duration::from_micros(500))
            }
        }
    }

    /// Evicts about `wanted` pages, and leaves their frames at the start of `frames`, as far as that
    /// goes. Returns how many. The area must be empty from there on.
    pub(super) fn recycle_into(&mut self, wanted: usize, frames: Run) -> usize {
        self.mover.frames_wanted = frames;
        self.make_room(wanted);
        if self.common.held.lock().rest().is_some() {
            // Trying them again is left to the evictor's own thread.
            self.pages.budget.room_wanted.notify();
        }
        frames.len() - self.mover.frames_wanted.len()
    }

    /// Returns whether it got anywhere.
    fn make_room(&mut self, wanted: usize) -> bool {
        let until_resync = &self.common.until_resync;
        if self.requests.resync_due.swap(false, Relaxed) || until_resync.load(Relaxed) == 0 {
            until_resync.store(4 * self.chooser.resync(), Relaxed);
        }
        let Victims { mut pages, samples } = self.chooser.choose(wanted.min(WINDOW_PAGES));
        until_resync.store(until_resync.load(Relaxed).saturating_sub(pages.len()), Relaxed);
        pages.extend(&samples);
        let tried = self.evict(pages, |entry| entry.place() == Place::Local);
        self.huge_pages.note_evictions(tried, self.pages.budget);
        let park = Prefetch { pages: &samples, tripwires: &samples, for_writing: false };
        self.fetches.push(Job::claim(self.pages, park));
        tried > 0
    }

    fn retry(&mut self, held: &[PageNo]) {
        let began = Instant::now();
        self.common.writer.forget_failure();
        for pages in held.chunks(self.batch_pages()) {
            self.evict_batch(pages, |entry| entry.has(Flag::Held));
        }
        self.common.held.lock().end_retry(began.elapsed());
    }

    fn evict(&mut self, mut pages: Vec<PageNo>, suitable: fn(Entry) -> bool) -> usize {
        self.common.held.lock().catch_up();
        pages.sort_unstable();
        let tried =
            pages.chunks(self.batch_pages()).map(|batch| self.evict_batch(batch, suitable)).sum();
        self.common.held.lock().publish();
        tried
    }

    fn batch_pages(&self) -> usize {
        /// A page that is shared with a fork is copied on its way out, and the budget has no room
        /// for a window of copies.
        const WHILE_SHARING: usize = 32;
        if self.pages.table.shared.load(Relaxed) > 0 { WHILE_SHARING } else { WINDOW_PAGES }
    }

    /// Returns how many pages it could claim. Each of those is evicted or else held.
    fn evict_batch(&mut self, pages: &[PageNo], suitable: fn(Entry) -> bool) -> usize {
        let Common { writer, in_place, held, .. } = self.common;
        let _no_fork = self.mover.area.batch.lock();
        if self.pages.budget.is_paused() {
            return 0;
        }
        let mut claims =
            Vec::from_iter(pages.iter().filter_map(|&page| self.pages.claim(page, suitable)));
        self.check_protection(&mut claims);
        let (tried, holds) = (claims.len(), self.holds.current());
        let [mut staying, mut leaving] = [const { Vec::new() }; 2];
        for claim in claims {
            let in_use = holds.iter().find(|hold| hold.contains(claim.page));
            in_use.inspect(|&&buffer| held.lock().obey(buffer));
            match claim.entry {
                entry if in_use.is_some() || entry.has(Flag::Pinned) => staying.push(claim),
                entry if !entry.is_safe_to_lose() && writer.is_hopeless(entry) => {
                    staying.push(claim)
                }
                _ => leaving.push(claim),
            }
        }
        let (mut dirty, mut clean): (Vec<_>, Vec<_>) =
            self.move_out(leaving).into_iter().partition(|claim| claim.entry.has(Flag::Dirty));
        if !clean.is_empty() {
            in_place.lock().evict_clean(&mut clean);
        }
        self.pages.stats.add(Counter::CleanEvictions, self.finish(clean, 0));
        while !dirty.is_empty() {
            let mut in_place = in_place.lock();
            let mut chunk = Vec::from_iter(dirty.drain(..dirty.len().min(in_place.at_once())));
            in_place.evict_dirty(&mut chunk, writer);
            self.finish(chunk, 0);
        }
        self.finish(staying, 0);
        tried
    }

    /// KSM is kept off far memory, but a call that bypasses libc can let it back in. On some kernels
    /// it drops write protection. So it is shut out again, and a page that lacks protection by then
    /// may have been written.
    fn check_protection(&mut self, claims: &mut [Claim]) {
        if self.merging.1.elapsed() > Duration::from_millis(100) {
            self.merging =
                (self.merging.0 || self.pages.kernel.vm.may_be(Activity::Merging), Instant::now());
        }
        let vm = &self.pages.kernel.vm;
        for group in windows(claims).filter(|_| self.merging.0) {
            // A hint for each run would split the mapping into as many.
            let _ = vm.hint(span_of(group), Hint::Unmergeable);
            let open = vm.unprotected(span_of(group));
            for claim in group.iter_mut().filter(|claim| open.binary_search(&claim.page).is_ok()) {
                claim.entry = claim.entry.unprotected();
            }
        }
    }

    /// Evicts those that can be moved. Returns the others.
    fn move_out(&mut self, claims: Vec<Claim>) -> Vec<Claim> {
        if claims.is_empty() || !self.pages.kernel.can_move() {
            return claims;
        }
        // The kernel could take a lazy page from the staging area too.
        let (mut others, mut movable): (Vec<_>, _) =
            claims.into_iter().partition(|claim| claim.entry.has(Flag::Lazy));
        let (unmoved, recycled) = self.mover.evict(&mut movable, &self.common.writer);
        others.extend(unmoved);
        others.sort_unstable_by_key(|claim| claim.page);
        self.finish(movable, recycled);
        others
    }

    /// Returns how many pages have left. The frames of `recycled` ones stay in the budget.
    fn finish(&self, mut claims: Vec<Claim>, recycled: usize) -> usize {
        // It stays locked until the entries show what it lists.
        let (mut departed, mut held) = (claims.len(), None);
        for claim in claims.iter_mut().filter(|claim| claim.entry.has(Flag::Resident)) {
            held.get_or_insert_with(|| self.common.held.lock()).add(claim);
            departed -= 1;
        }
        self.pages.budget.refund(departed - recycled);
        self.pages.release(claims);
        departed
    }
}

/// Claims in stretches of consecutive pages.
fn adjacent(claims: &mut [Claim]) -> impl Iterator<Item = &mut [Claim]> {
    claims.chunk_by_mut(|a, b| a.page + 1 == b.page)
}

/// Claims by their windows.
fn windows(claims: &mut [Claim]) -> impl Iterator<Item = &mut [Claim]> {
    claims.chunk_by_mut(|a, b| a.page.window() == b.page.window())
}

/// From the first claim to the last.
fn span_of(claims: &[Claim]) -> Run {
    Run { start: claims[0].page, end: claims[claims.len() - 1].page + 1 }
}

fn run_of(claims: &[Claim]) -> Run {
    Run::new(claims[0].page, claims.len())
}

fn runs(claims: &[Claim]) -> impl Iterator<Item = Run> {
    Run::coalesce(claims.iter().map(|claim| claim.page))
}
