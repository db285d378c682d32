//! How soon pages return after their eviction, which is the price of the room for a prefetch.

use far_sys::addr::{PageNo, WINDOW_PAGES, WindowNo};
use rustc_hash::FxHashMap;

/// A generation is one part in this many of RAM.
const GENERATIONS_IN_RAM: usize = 8;
/// The share of misses that are on recent victims is judged over about this many.
const SPAN: f64 = 256.0;

/// Victims that left at about one time.
#[derive(Default)]
struct Generation {
    /// A bit for each page.
    windows: FxHashMap<WindowNo, [u64; WINDOW_PAGES / 64]>,
    pages: usize,
}

impl Generation {
    fn add(&mut self, victims: &[PageNo]) {
        for group in victims.chunk_by(|a, b| a.window() == b.window()) {
            let bits = self.windows.entry(group[0].window()).or_default();
            for at in group.iter().map(|page| page.index_in_window()) {
                bits[at / 64] |= 1 << (at % 64);
            }
        }
        self.pages += victims.len();
    }

    fn contains(&self, page: PageNo) -> bool {
        let at = page.index_in_window();
        self.windows.get(&page.window()).is_some_and(|bits| bits[at / 64] >> (at % 64) & 1 == 1)
    }
}

#[derive(Default)]
pub(super) struct RecentVictims {
    latest: Generation,
    earlier: Generation,
    /// The share of misses that are on those.
    share: f64,
}

impl RecentVictims {
    pub(super) fn add(&mut self, victims: &[PageNo], capacity: usize) {
        if self.latest.pages >= capacity / GENERATIONS_IN_RAM {
            self.earlier = std::mem::take(&mut self.latest);
        }
        self.latest.add(victims);
    }

    pub(super) fn note_miss(&mut self, page: PageNo) {
        let is_recent = self.latest.contains(page) || self.earlier.contains(page);
        self.share += (f64::from(is_recent) - self.share) / SPAN;
    }

    /// The chance that the next miss is on one given victim.
    pub(super) fn return_rate(&self) -> f64 {
        self.share / (self.latest.pages + self.earlier.pages).max(1) as f64
    }
}
