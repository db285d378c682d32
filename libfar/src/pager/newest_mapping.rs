//! The far addresses that the program mapped last, where its next first touch most likely falls.
//!
//! The page table cannot tell a blank page from one that is not mapped. Without this, a heap that
//! grows a few pages at a time would have each first touch try to populate beyond its end.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use far_sys::addr::{PageNo, Run};

use super::Pager;

/// Only a hint: a stale or torn one changes how many zero pages a fault tries to map.
#[derive(Default)]
pub(super) struct NewestMapping {
    start: AtomicUsize,
    end: AtomicUsize,
}

impl NewestMapping {
    fn get(&self) -> Run {
        let start = PageNo(self.start.load(Relaxed));
        Run { start, end: PageNo(self.end.load(Relaxed)).max(start) }
    }

    pub(super) fn around(&self, page: PageNo) -> Option<Run> {
        Some(self.get()).filter(|run| run.contains(page))
    }
}

impl Pager {
    /// The program has made a far mapping or a large object, or lengthened a mapping by `run`.
    pub fn note_mapped(&self, run: Run) {
        self.newest_mapping.start.store(run.start.0, Relaxed);
        self.newest_mapping.end.store(run.end.0, Relaxed);
    }

    /// The program has unmapped `run`, as it does to align what it has just mapped.
    pub fn note_unmapped(&self, run: Run) {
        let newest = self.newest_mapping.get();
        if newest.overlaps(run) {
            let before = Run { end: run.start.max(newest.start), ..newest };
            let after = Run { start: run.end.min(newest.end), ..newest };
            self.note_mapped(std::cmp::max_by_key(before, after, |part| part.len()));
        }
    }
}
