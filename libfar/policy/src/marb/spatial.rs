//! The spatial predictor: fetches the rest of a window whose pages are missed densely and in no order,
//! as when a hash table or the source of a gather comes back into use.
//!
//! That pays only if its pages are needed sooner than those that must leave for them. So a window's
//! rate of misses is tested, by a cumulative sum, against the rate at which recent victims return.
//! Under uniform access the two are equal, however much of the memory is local.

use std::collections::VecDeque;

use far_sys::addr::{PageNo, Run, WINDOW_PAGES, WindowNo};
use rustc_hash::FxHashMap;

use super::accuracy::Accuracy;
use super::evictor::Evictor;
use super::recent_victims::RecentVictims;
use crate::{Memory, Place, Prefetch};

/// The test tells a window that is missed this many times as often as victims are from one that is
/// missed as many times more often again.
const RATIO: f64 = 2.5;
/// The logarithm of the odds at which it decides. A false alarm costs hundreds of pages.
const EVIDENCE: f64 = 12.0;
/// A miss costs the program as much as this many pages that another core fetches in one run. A window
/// waits until its misses have cost as much as it will, and longer after wrong guesses.
const PAGES_PER_MISS: f64 = 32.0;
/// Even then a window is fetched once a quarter of it has missed, so that a right guess can show.
const LEAST_PAGES_PER_MISS: f64 = 4.0;
/// Accuracy is judged over about this many prefetched pages, which is eight windows.
const ACCURACY_SPAN: f64 = 4096.0;
/// A fetch takes at most one part in this many of RAM, and is wasted unless it is used before as
/// many pages have missed.
const SHARE: usize = 8;

/// The misses in a window since the evidence for it was last nil.
struct Cluster {
    evidence: f64,
    /// How many of them were out of order.
    jumps: usize,
    /// From the lowest of them to the highest.
    span: Run,
    /// The latest, and its number among all misses.
    latest: (PageNo, u64),
}

impl Cluster {
    fn new(page: PageNo, number: u64) -> Self {
        Self { evidence: 0.0, jumps: 0, span: page.into(), latest: (page, number) }
    }

    /// Adds a miss, where the chance of one on a victim is `rate`.
    fn add(&mut self, page: PageNo, number: u64, rate: f64) {
        let expected = RATIO * rate * WINDOW_PAGES as f64 * (number - self.latest.1) as f64;
        self.evidence -= (RATIO - 1.0) * expected;
        if self.evidence < 0.0 {
            *self = Self::new(page, number);
        }
        // A sweep that skips pages is dense too, but it will not be back for what it has passed.
        if self.latest.0.0.abs_diff(page.0) >= self.span.len() / 8 {
            self.evidence += RATIO.ln();
            self.jumps += 1;
        }
        self.span = Run { start: self.span.start.min(page), end: self.span.end.max(page + 1) };
        self.latest = (page, number);
    }

    /// The pages among which its misses fall. Those may be a small object, and not all the window.
    fn extent(&self) -> Run {
        let (Run { start, end }, margin) = (self.span, 2 * self.span.len() / self.jumps);
        let wider = Run { start: PageNo(start.0.saturating_sub(margin)), end: end + margin };
        wider.intersect(start.window().pages())
    }
}

pub(super) struct Spatial {
    pub victims: RecentVictims,
    clusters: FxHashMap<WindowNo, Cluster>,
    misses: u64,
    /// One page of each fetch is a tripwire, and stands for so many.
    tripwires: FxHashMap<PageNo, usize>,
    /// The miss by which each should have been sprung, in order.
    deadlines: VecDeque<(u64, PageNo)>,
    accuracy: Accuracy,
}

impl Spatial {
    pub(super) fn new() -> Self {
        let (victims, clusters, misses, tripwires, deadlines) = Default::default();
        let accuracy = Accuracy::new(1.0, ACCURACY_SPAN);
        Self { victims, clusters, misses, tripwires, deadlines, accuracy }
    }

    /// Learns of a use of a page that is no miss.
    pub(super) fn note_use(&mut self, page: PageNo, memory: &mut dyn Memory) {
        if let Some(pages) = self.tripwires.remove(&page) {
            self.accuracy.judge(pages, 1.0);
            memory.count_hits(pages);
        }
    }

    /// Learns of a miss that nothing foresaw.
    pub(super) fn note_miss(
        &mut self,
        page: PageNo,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        self.misses += 1;
        self.victims.note_miss(page);
        let overdue = self.deadlines.partition_point(|&(due, _)| due < self.misses);
        for (_, late) in self.deadlines.drain(..overdue) {
            self.accuracy.judge(self.tripwires.remove(&late).unwrap_or(0), 0.0);
        }
        // A page that is missed less often than this would leave again before its use.
        let rate = self.victims.return_rate().max(1.0 / memory.capacity() as f64);
        let cluster = self.clusters.entry(page.window()).or_insert(Cluster::new(page, self.misses));
        cluster.add(page, self.misses, rate);
        let price = (PAGES_PER_MISS * self.accuracy.share.powi(2)).max(LEAST_PAGES_PER_MISS);
        let paid_for = ((cluster.jumps as f64 * price) as usize).min(memory.capacity() / SHARE);
        if cluster.evidence >= EVIDENCE && cluster.extent().len() <= paid_for {
            let extent = cluster.extent();
            self.clusters.remove(&page.window());
            self.fetch(extent, evictor, memory);
        }
    }

    fn fetch(&mut self, extent: Run, evictor: &mut Evictor, memory: &mut dyn Memory) {
        let pages = Vec::from_iter(extent.pages().filter(|&page| memory.place(page) == Place::Far));
        let Some(&tripwire) = pages.get(pages.len() / 2) else { return };
        self.tripwires.insert(tripwire, pages.len());
        self.deadlines.push_back((self.misses + (memory.capacity() / SHARE) as u64, tripwire));
        pages.iter().for_each(|&page| evictor.adopt(page));
        // Writes in no order would fault a page at a time.
        memory.prefetch(Prefetch { pages: &pages, tripwires: &[tripwire], for_writing: true });
    }
}
