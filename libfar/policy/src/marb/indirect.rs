//! The indirect predictor: where misses follow the pointers in an array that the program is sweeping,
//! reads ahead in that array.

use std::collections::VecDeque;

use far_sys::addr::PageNo;

use super::accuracy::Accuracy;
use super::evictor::Evictor;
use super::forecast::{ACCURACY_SPAN, Guess, LEAST_ACCURACY};
use super::object_size::ObjectSize;
use crate::{Memory, Place, Prefetch};

/// Of a thread's last misses, this many must be among the array's pointers, in order. The others may
/// be of objects that straddle two pages, or that those objects point to.
const VOTES: usize = 4;
/// The same after prefetches were wasted.
const VOTES_IN_DOUBT: usize = 7;
/// Each of them is sought among this many pointers after the one before.
const NEAR: usize = 64;
/// A look costs a tenth of a miss. After each vain one, twice as many misses go by before the next,
/// up to this many.
const LONGEST_REST: usize = 1024;
/// How many pages of the array are kept ahead of those that have been read. That is thousands of
/// entries, and more than the batch of a slow stream.
const ARRAY_DISTANCE: usize = 128;

/// Interpreters keep tags above the bits of an address.
pub(super) fn address_in(word: u64) -> usize {
    (word & ((1 << 47) - 1)) as usize
}

/// A place in an array of pointers.
pub(super) struct Sweep {
    /// The first page that has not been read, and the direction.
    next: PageNo,
    stride: isize,
    /// Where the pointers that were read lead.
    targets: VecDeque<PageNo>,
    size: ObjectSize,
}

impl Sweep {
    pub(super) fn new(page: PageNo, stride: isize) -> Self {
        Self { next: page, stride, targets: VecDeque::new(), size: ObjectSize::default() }
    }

    /// Learns from a miss that it did not foresee.
    pub(super) fn note_stray(&mut self, page: PageNo) {
        self.size.note_stray(page);
    }

    /// Returns whether the next page was local and has pointers to far memory.
    fn read_on(&mut self, memory: &dyn Memory) -> bool {
        let Some(mut words) = memory.read(self.next) else { return false };
        if self.stride < 0 {
            words.reverse();
        }
        let addresses = words.iter().map(|&word| address_in(word));
        let is_far = |&address: &usize| memory.place(PageNo::containing(address)) != Place::Nowhere;
        let known = self.targets.len();
        self.targets.extend(addresses.filter(is_far).flat_map(|it| self.size.pages(it).pages()));
        self.next = self.next.offset(self.stride);
        self.targets.len() > known
    }

    /// Fetches the array itself, since its stream stays too close to the program for looking ahead.
    pub(super) fn fetch_array(&self, evictor: &mut Evictor, memory: &mut dyn Memory) {
        let ahead = (0..ARRAY_DISTANCE).map(|step| self.next.offset(step as isize * self.stride));
        let pages = Vec::from_iter(ahead.filter(|&page| memory.place(page) == Place::Far));
        if pages.len() >= ARRAY_DISTANCE / 2 || pages.first() == Some(&self.next) {
            pages.iter().for_each(|&page| evictor.adopt(page));
            memory.prefetch(Prefetch { pages: &pages, tripwires: &[], for_writing: false });
        }
    }

    /// The array's own pages are entries too, each before those that it leads to.
    pub(super) fn next(&mut self, memory: &dyn Memory) -> Option<Guess> {
        let page = self.next;
        if self.targets.is_empty() && self.read_on(memory) {
            return Some(Guess { page, is_last_use: false });
        }
        self.targets.pop_front().map(|page| Guess { page, is_last_use: false })
    }

    /// The most of `misses` that follow one another in the targets, and where the last of those is.
    fn best_match(&self, misses: &[PageNo]) -> Option<(usize, usize)> {
        let follow = |(votes, at): (usize, usize), miss: &PageNo| {
            let gap = self.targets.range(at + 1..).take(NEAR).position(|page| page == miss);
            gap.map_or((votes, at), |gap| (votes + 1, at + 1 + gap))
        };
        let from = |first: usize| {
            let at = self.targets.iter().position(|&page| page == misses[first])?;
            Some(misses[first + 1..].iter().fold((1, at), follow))
        };
        (0..misses.len()).filter_map(from).max()
    }
}

pub(super) struct Indirect {
    pub accuracy: Accuracy,
    /// The misses to let go by after a vain look, and how many of those are left.
    rest: usize,
    resting: usize,
}

impl Indirect {
    pub(super) fn new() -> Self {
        Self { accuracy: Accuracy::new(1.0, ACCURACY_SPAN), rest: 0, resting: 0 }
    }

    pub(super) fn note_miss(&mut self) {
        self.resting = self.resting.saturating_sub(1);
    }

    /// Moves `sweep` past the pointers that `misses` came from, if they did.
    pub(super) fn locate(
        &self,
        mut sweep: Sweep,
        misses: &[PageNo],
        memory: &dyn Memory,
    ) -> Option<Sweep> {
        // Where few of the targets are far, the misses are spread over more than one page of it.
        _ = sweep.read_on(memory) && sweep.read_on(memory);
        let needed = if self.accuracy.share < LEAST_ACCURACY { VOTES_IN_DOUBT } else { VOTES };
        let (_, last) = sweep.best_match(misses).filter(|&(votes, _)| votes >= needed)?;
        sweep.targets.drain(..=last);
        Some(sweep)
    }

    /// The same for where a stream was, unless such looks have been in vain of late.
    pub(super) fn try_stream(
        &mut self,
        sweep: Sweep,
        misses: &[PageNo],
        memory: &dyn Memory,
    ) -> Option<Sweep> {
        if self.resting > 0 {
            return None;
        }
        let found = self.locate(sweep, misses, memory);
        self.rest = if found.is_some() { 0 } else { (2 * self.rest + 1).min(LONGEST_REST) };
        self.resting = self.rest;
        found
    }
}
