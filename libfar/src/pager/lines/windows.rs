//! The windows that the program reaches by lines, in which nothing is prefetched.
//!
//! Far pages raise no fault there, so the trace shows only pages that are moving or have just come.
//! Those lie close together, and each prefetch would make the evidence for the next.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use far_sys::addr::{PageNo, WINDOW_PAGES};
use far_sys::mapping::Mapping;
use nix::errno::Errno;

use crate::pager::table::{MAX_FRAMES, PageTable};

pub(in crate::pager) struct LineWindows {
    table: &'static PageTable,
    /// By huge frame, the epoch in which a line access was last sampled there.
    marks: Mapping<AtomicU8>,
    /// Odd, so that it differs from no mark. An old mark that comes round again costs one miss.
    epoch: AtomicU8,
}

impl LineWindows {
    pub(super) fn new(table: &'static PageTable) -> Result<Self, Errno> {
        Ok(Self { table, marks: Mapping::private(MAX_FRAMES / WINDOW_PAGES)?, epoch: 1.into() })
    }

    fn mark_of(&self, page: PageNo) -> Option<&AtomicU8> {
        self.marks.get(self.table.frame(page)?.0 / WINDOW_PAGES)
    }

    pub(in crate::pager) fn contains(&self, page: PageNo) -> bool {
        self.mark_of(page).is_some_and(|mark| mark.load(Relaxed) == self.epoch.load(Relaxed))
    }

    pub(super) fn note_line(&self, page: PageNo) {
        if !self.contains(page) {
            self.mark_of(page).inspect(|mark| mark.store(self.epoch.load(Relaxed), Relaxed));
        }
    }

    /// A miss in one shows that plain access is back. Those still reached by lines are soon marked again.
    pub(in crate::pager) fn note_miss(&self, page: PageNo) {
        if self.contains(page) {
            self.epoch.fetch_add(2, Relaxed);
        }
    }
}
