//! The stream table: tells interleaved strided streams apart, and finds each one's stride.

use super::flow::Flow;
use crate::{Memory, Place};
use far_sys::addr::PageNo;

/// Few enough to search on every access, and more streams than most loops have.
const ENTRIES: usize = 64;
/// Entries that established streams may hold, so that new ones can always be learnt.
const MAX_FLOWS: usize = 48;
/// Four steps, so that a stride still has three votes after one stray page.
const PAGES_PER_ENTRY: usize = 5;
/// A page belongs to the nearest candidate within this many pages. A wider reach would merge
/// streams that run side by side.
const REACH: usize = 64;

/// Pages that lay close together, oldest first.
struct Candidate {
    pages: Vec<PageNo>,
}

/// What an access is to the table.
pub(super) enum Sighting<'a> {
    /// The next news of a stream.
    Ahead(&'a mut Flow),
    /// At or just behind the head of a stream.
    Behind(&'a mut Flow),
    /// The fifth page of a new stream.
    Start { flow: &'a mut Flow, trained_on: Vec<PageNo>, displaced: Option<Flow> },
    /// Part of no stream, so far.
    Stray,
}

/// Both lists are in LRU order, oldest first. Candidates never push out a stream: one is seen only
/// at its tripwires, and hundreds of stray faults can come between two of those.
#[derive(Default)]
pub(super) struct StreamTable {
    flows: Vec<(Flow, u64)>,
    candidates: Vec<Candidate>,
}

impl StreamTable {
    /// How many streams have prefetched pages waiting for them.
    pub(super) fn prefetching(&self) -> usize {
        self.flows.iter().filter(|(flow, _)| flow.is_prefetching()).count()
    }

    pub(super) fn sight(&mut self, page: PageNo, clock: u64, memory: &dyn Memory) -> Sighting<'_> {
        if let Some(index) = self.flow_reaching(page, memory) {
            self.flows[index..].rotate_left(1);
            let (flow, seen_at) = self.flows.last_mut().expect("it was just put there");
            *seen_at = clock;
            return Sighting::Ahead(flow);
        }
        if let Some((stride, trained_on)) = self.train(page, memory) {
            let displaced = (self.flows.len() == MAX_FLOWS).then(|| self.flows.remove(0).0);
            self.flows.push((Flow::new(page, stride, (memory.now(), clock)), clock));
            let (flow, _) = self.flows.last_mut().expect("it was just put there");
            return Sighting::Start { flow, trained_on, displaced };
        }
        let trailed = self.flows.iter_mut().rev().find(|(flow, _)| flow.is_trailed_by(page));
        trailed.map_or(Sighting::Stray, |(flow, _)| Sighting::Behind(flow))
    }

    /// The stream that has the least way to go to `page`, among those that can be there next.
    fn flow_reaching(&mut self, page: PageNo, memory: &dyn Memory) -> Option<usize> {
        let flows = self.flows.iter_mut().enumerate().rev();
        let reaching =
            flows.filter_map(|(index, (flow, _))| Some((index, flow.reach(page, memory)?)));
        reaching.min_by_key(|&(_, steps)| steps).map(|(index, _)| index)
    }

    /// Adds the page to a candidate. If that makes a stream, returns its stride and earlier pages.
    fn train(&mut self, page: PageNo, memory: &dyn Memory) -> Option<(isize, Vec<PageNo>)> {
        let gaps = self.candidates.iter().map(|c| c.pages[c.pages.len() - 1].0.abs_diff(page.0));
        let nearest = gaps.enumerate().filter(|&(_, gap)| gap <= REACH).min_by_key(|&(_, gap)| gap);
        let mut candidate = match nearest {
            Some((_, 0)) => return None,
            Some((index, _)) => self.candidates.remove(index),
            None => {
                let excess = (self.candidates.len() + self.flows.len() + 1).saturating_sub(ENTRIES);
                self.candidates.drain(..excess);
                Candidate { pages: Vec::with_capacity(PAGES_PER_ENTRY) }
            }
        };
        candidate.pages.push(page);
        if candidate.pages.len() == PAGES_PER_ENTRY {
            if let Some(stride) = candidate.dominant_stride(memory) {
                candidate.pages.pop();
                return Some((stride, candidate.pages));
            }
            candidate.pages.remove(0);
        }
        self.candidates.push(candidate);
        None
    }

    /// Removes the streams last seen at or before `clock`.
    pub(super) fn retire(&mut self, clock: u64, retired: impl FnMut(Flow)) {
        let idle = self.flows.partition_point(|&(_, seen_at)| seen_at <= clock);
        self.flows.drain(..idle).map(|(flow, _)| flow).for_each(retired);
    }
}

impl Candidate {
    /// The stride that explains the last step and at least two of the other three. A step over
    /// local pages counts, since those raise no fault.
    fn dominant_stride(&self, memory: &dyn Memory) -> Option<isize> {
        let steps = || self.pages.windows(2).map(|pair| (pair[0], pair[1].offset_from(pair[0])));
        let explains = |stride: isize, (from, step): (PageNo, isize)| {
            let skipped = |hop| memory.place(from.offset(hop * stride));
            step % stride == 0
                && step / stride > 0
                && (1..step / stride).all(|hop| skipped(hop) == Place::Local)
        };
        let last = steps().next_back()?;
        let strides = steps().map(|(_, step)| step).chain([last.1.signum()]);
        let votes = |stride| steps().filter(|&step| explains(stride, step)).count();
        let scored =
            strides.filter(|&stride| explains(stride, last)).map(|s| (votes(s), s.abs(), s));
        scored.max().filter(|&(votes, ..)| votes >= PAGES_PER_ENTRY - 2).map(|(.., stride)| stride)
    }
}
