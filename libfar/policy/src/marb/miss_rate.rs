//! How often the far pages of some kind are missed, judged by the latest that were of that kind.

use far_sys::addr::{PageNo, WINDOW_PAGES, WindowNo};
use rustc_hash::FxHashMap;

/// A generation is one part in this many of RAM.
const GENERATIONS_IN_RAM: usize = 8;
/// The rate is judged over about this many misses.
const SPAN: f64 = 256.0;

/// Pages that were added at about one time.
#[derive(Default)]
struct Generation {
    /// A bit for each page.
    windows: FxHashMap<WindowNo, [u64; WINDOW_PAGES / 64]>,
    added: usize,
    /// How many of those are still watched.
    len: usize,
}

fn word_and_bit(page: PageNo) -> (usize, u64) {
    (page.index_in_window() / 64, 1 << (page.index_in_window() % 64))
}

impl Generation {
    fn add(&mut self, pages: &[PageNo]) {
        for group in pages.chunk_by(|a, b| a.window() == b.window()) {
            let words = self.windows.entry(group[0].window()).or_default();
            for (word, bit) in group.iter().copied().map(word_and_bit) {
                let new = usize::from(words[word] & bit == 0);
                (self.added, self.len) = (self.added + new, self.len + new);
                words[word] |= bit;
            }
        }
    }

    /// Returns whether it had the page.
    fn remove(&mut self, page: PageNo) -> bool {
        let (word, bit) = word_and_bit(page);
        let words = self.windows.get_mut(&page.window()).filter(|words| words[word] & bit != 0);
        let Some(words) = words else { return false };
        words[word] &= !bit;
        self.len -= 1;
        true
    }
}

#[derive(Default)]
pub(super) struct MissRate {
    latest: Generation,
    earlier: Generation,
    /// Moving averages, over all misses, of whether one was on a watched page and of how many those were.
    hits: f64,
    watched: f64,
}

impl MissRate {
    pub(super) fn watch(&mut self, pages: &[PageNo], capacity: usize) {
        if self.latest.added >= capacity / GENERATIONS_IN_RAM {
            self.earlier = std::mem::take(&mut self.latest);
        }
        self.latest.add(pages);
    }

    /// The page is no longer far. Returns in how many generations it was watched.
    pub(super) fn forget(&mut self, page: PageNo) -> u8 {
        u8::from(self.latest.remove(page)) + u8::from(self.earlier.remove(page))
    }

    pub(super) fn note_miss(&mut self, page: PageNo) {
        self.watched += ((self.latest.len + self.earlier.len) as f64 - self.watched) / SPAN;
        self.hits += (f64::from(self.forget(page)) - self.hits) / SPAN;
    }

    /// The share of the pages that are no longer far.
    pub(super) fn share_back(&self) -> f64 {
        let Self { latest, earlier, .. } = self;
        1.0 - (latest.len + earlier.len) as f64 / (latest.added + earlier.added).max(1) as f64
    }

    /// The chance that the next miss is on one given page, less so many standard errors.
    pub(super) fn estimate(&self, errors: f64) -> f64 {
        (self.hits - errors * (self.hits / (2.0 * SPAN)).sqrt()) / self.watched.max(1.0)
    }
}
