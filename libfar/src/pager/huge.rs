//! Transparent huge pages.
//!
//! `UFFDIO_COPY` makes only small pages. So the first touch of a window that may be huge gets a huge
//! frame of zeros from a mapping of our own, by `UFFDIO_MOVE`. The kernel splits it if it is evicted.

use std::time::Duration;

use far_sys::addr::{Page, PageNo, Run, WINDOW_PAGES, WindowNo};
use far_sys::kernel::HugePageMode;
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};
use rangemap::RangeSet;

use super::Pager;
use super::budget::{Budget, Room};
use super::entry::Entry;
use super::kernel::End;
use super::pages::Pages;
use super::sync::{Instant, Mutex};
use super::table::Claim;

/// A process that pages gets them only with room for this many pages. With less, making room for one
/// would take too much of what is in use.
const LEAST_CAPACITY: usize = 32 * WINDOW_PAGES;
/// A huge frame is cleared twice, by the kernel's fault and by us, and split to be evicted. So none
/// is granted while the budget turns over in less than this time.
const LEAST_LIFETIME: Duration = Duration::from_secs(10);
/// A burst of eviction is forgotten after this long.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

fn can_afford(budget: &Budget) -> bool {
    !budget.is_outgrown() || budget.capacity() >= LEAST_CAPACITY
}

/// The addresses that may have huge pages. A mistake here costs RAM, but no byte.
#[derive(Default)]
pub(super) struct HugePages {
    eligible: Mutex<RangeSet<PageNo>>,
    /// When the evictions so far would end at the pace that `LEAST_LIFETIME` allows.
    calm_from: Mutex<Option<Instant>>,
}

impl HugePages {
    pub(super) fn note_evictions(&self, pages: usize, budget: &Budget) {
        let (mut calm_from, now) = (self.calm_from.lock(), Instant::now());
        let time = LEAST_LIFETIME.mul_f64(pages as f64 / budget.capacity().max(1) as f64);
        let end = calm_from.map_or(now, |it| it.max(now)) + time;
        *calm_from = Some(end.min(now + LONGEST_WAIT));
    }

    pub(super) fn is_eligible(&self, window: WindowNo) -> bool {
        let Run { start, end } = window.pages();
        self.eligible.lock().gaps(&(start..end)).next().is_none()
    }

    fn is_calm(&self) -> bool {
        self.calm_from.lock().is_none_or(|it| it <= Instant::now())
    }

    /// Fills the window around a blank page with one frame, if it may. The claims are on the pages
    /// that it has mapped, from the window's start.
    pub(super) fn populate(&self, pages: Pages<'_>, page: PageNo) -> Vec<Claim> {
        let window = page.window().pages();
        let is_blank = |page| pages.table.peek(page).is_blank();
        // The ends settle most cases.
        let mut all = [window.start, window.end.offset(-1)].into_iter().chain(window.pages());
        if !can_afford(pages.budget) || !self.is_eligible(page.window()) || !all.all(is_blank) {
            return Vec::new();
        }
        let Some(mut room) = pages.budget.whole_room(WINDOW_PAGES) else { return Vec::new() };
        let mut claims =
            Vec::from_iter(window.pages().map_while(|it| pages.claim(it, Entry::is_blank)));
        let mapped =
            if claims.len() == WINDOW_PAGES { map_zeros(pages, &mut claims, &mut room) } else { 0 };
        pages.release(claims.split_off(mapped));
        claims
    }
}

/// Returns how many of a window's claimed pages it has mapped.
fn map_zeros(pages: Pages<'_>, claims: &mut [Claim], room: &mut Room<'_>) -> usize {
    let Ok(mapping) = Mapping::<Page>::private(2 * WINDOW_PAGES) else { return 0 };
    let frame = mapping.run().start.offset(WINDOW_PAGES as isize).window().pages();
    let hints = [Hint::DontFork, Hint::HugePages, Hint::PopulateWrite];
    if hints.into_iter().any(|hint| mm::hint(frame, hint).is_err()) {
        return 0;
    }
    // SAFETY: nothing else knows of the frame, and the claimed pages read as zeros.
    let moved = unsafe { pages.kernel.move_pages(frame, claims[0].page, End::Source) }.unwrap_or(0);
    for claim in &mut claims[..moved] {
        room.spend();
        pages.note_arrival(claim, true);
    }
    moved
}

impl Pager {
    /// Lets the far pages of `run` be huge, or not, as the program has `asked` or else as the system's
    /// setting says. Only the control thread may call.
    pub(super) fn set_huge_pages(&self, run: Run, asked: Option<bool>) {
        let eligible = &self.huge_pages.eligible;
        let may_be_huge = self.recording.is_none()
            && self.kernel.can_move_in()
            && can_afford(&self.budget)
            && self.huge_pages.is_calm()
            && match self.kernel.features.huge_pages {
                HugePageMode::Always => asked != Some(false),
                HugePageMode::OnAdvice => asked == Some(true),
                HugePageMode::Never => false,
            };
        // A fault leaves no page table in the way of a huge page only where the kernel allows one.
        let hint = if may_be_huge { Hint::HugePages } else { Hint::NoHugePages };
        match self.kernel.vm.hint(run, hint).is_ok() && may_be_huge {
            true => eligible.lock().insert(run.start..run.end),
            false => eligible.lock().remove(run.start..run.end),
        }
    }

    /// Takes `MADV_HUGEPAGE` or `MADV_NOHUGEPAGE` on far pages.
    pub fn advise_huge_pages(&'static self, run: Run, wanted: bool) {
        self.call(move |_| self.set_huge_pages(run, Some(wanted)));
    }
}
