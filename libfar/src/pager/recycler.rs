//! Passes the frames of evicted pages to a prefetch that is waiting for room.
//!
//! That saves freeing one frame and allocating another. A recycled frame is filled by a plain copy
//! and mapped with `UFFDIO_MOVE`, which cannot write-protect, so it serves only pages that are
//! about to be written anyway.
//!
//! The frames stay counted in the budget throughout, and none outlasts the prefetch that asked.

use std::ops::Range;
use std::sync::Mutex;

use super::budget::Room;
use super::table::Claim;
use super::{Pager, staging};
use crate::stats::Counter;
use far_sys::addr::{Page, PageNo, Run};

pub struct Recycler {
    /// Registered addresses, empty but for the frames that have been given.
    area: Run,
    order: Mutex<Order>,
}

#[derive(Default)]
struct Order {
    wanted: usize,
    given: usize,
}

/// Frames that the fetcher has collected.
pub struct Frames<'a> {
    pager: &'a Pager,
    all: Run,
    /// Those that have not been filled.
    blank: Run,
    /// The claims whose contents the others hold, in order.
    filled: Vec<Range<usize>>,
}

impl Recycler {
    pub fn new(area: Run) -> Self {
        Self { area, order: Mutex::default() }
    }

    /// For the fetcher, before it waits for room.
    pub fn ask(&self, frames: usize) {
        self.order.lock().unwrap().wanted = frames.min(self.area.len());
    }

    pub fn given(&self) -> usize {
        self.order.lock().unwrap().given
    }

    /// Ends the order.
    pub fn collect<'a>(&self, pager: &'a Pager) -> Frames<'a> {
        let all = self.area.split_at(std::mem::take(&mut *self.order.lock().unwrap()).given).0;
        Frames { pager, all, blank: all, filled: Vec::new() }
    }

    /// Takes what is wanted of the frames at `spent`, and returns how many that was.
    ///
    /// # Safety
    /// All of `spent` must be present, and its contents dead.
    pub unsafe fn give(&self, pager: &Pager, spent: Run) -> usize {
        let mut order = self.order.lock().unwrap();
        let wanted = spent.split_at(order.wanted - order.given).0;
        // SAFETY: the caller's.
        let taken = unsafe { pager.move_frames(wanted, self.area.start + order.given) };
        order.given += taken;
        drop(order);
        if taken > 0 {
            pager.budget.nudge();
        }
        taken
    }
}

impl Frames<'_> {
    /// Takes the contents for the claims from `first` on, as far as the frames go. Returns how many.
    pub fn fill(&mut self, first: usize, contents: &[Page]) -> usize {
        let frames;
        (frames, self.blank) = self.blank.split_at(contents.len());
        if !frames.is_empty() {
            let to = frames.address() as *mut Page;
            // SAFETY: the frames are present, and ours alone.
            unsafe { to.copy_from_nonoverlapping(contents.as_ptr(), frames.len()) };
            self.filled.push(first..first + frames.len());
        }
        frames.len()
    }

    /// Maps the frames that were filled, and frees the rest.
    pub fn install(self, claims: &mut [Claim], room: &mut Room<'_>) {
        let (pager, mut next, mut left) = (self.pager, self.all.start, self.all.len());
        let follows = |a: &Range<usize>, b: &Range<usize>| a.end == b.start;
        for stretch in self.filled.chunk_by(follows) {
            let stretch = &mut claims[stretch[0].start..stretch[stretch.len() - 1].end];
            for run in stretch.chunk_by_mut(|a, b| a.page + 1 == b.page) {
                let frames = Run::new(next, run.len());
                // SAFETY: the frames hold what the claimed pages are to read as.
                let moved = unsafe { pager.move_frames(frames, run[0].page) };
                let (arrived, refused) = run.split_at_mut(moved);
                arrived.iter_mut().for_each(|claim| pager.note_arrival(claim, true));
                // The mapping is read-only or locked, or it ends here. A copy needs room of its own.
                let rest = (frames.start + moved).address() as *const Page;
                // SAFETY: what was not moved is still there.
                let rest = unsafe { std::slice::from_raw_parts(rest, refused.len()) };
                if room.pages() >= refused.len() {
                    pager.install(refused, rest, true, room);
                }
                (next, left) = (frames.end, left - moved);
            }
        }
        pager.stats.add(Counter::FramesRecycled, self.all.len() - left);
        if left > 0 {
            // SAFETY: nothing needs what is left.
            unsafe { staging::clear(&pager.kernel, pager.recycler.area) };
            pager.budget.refund(left);
        }
    }
}

impl Pager {
    /// Moves present pages to absent addresses until one is refused. Returns how many.
    ///
    /// # Safety
    /// As for [`far_sys::uffd::Uffd::move_pages`].
    unsafe fn move_frames(&self, from: Run, to: PageNo) -> usize {
        let mut done = 0;
        while done < from.len() {
            // SAFETY: the caller's.
            match unsafe { self.kernel.move_pages(from.split_at(done).1, to + done) } {
                Ok(pages) => done += pages,
                Err(_) => break,
            }
        }
        done
    }
}
