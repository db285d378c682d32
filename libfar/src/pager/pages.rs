//! What every worker does to pages: claims them, maps them and releases them.

use far_sys::addr::{Page, PageNo, Run};
use nix::errno::Errno;

use super::Pager;
use super::budget::{Budget, Room};
use super::entry::{Entry, Flag};
use super::kernel::Kernel;
use super::move_pause::MovePause;
use super::swap::SwapSpace;
use super::table::{Claim, PageTable, Refusal};
use super::thrashing::Arrivals;
use super::write_predictor::WriteCredit;
use crate::stats::Stats;

/// The records that must agree whenever a page comes or goes, and the kernel that moves it.
#[derive(Clone, Copy)]
pub(super) struct Pages<'a> {
    pub table: &'a PageTable,
    pub swap: &'a SwapSpace,
    pub kernel: &'a Kernel,
    pub budget: &'a Budget,
    pub move_pause: &'a MovePause,
    pub write_credit: &'a WriteCredit,
    pub arrivals: &'a Arrivals,
    pub stats: &'a Stats,
}

impl<'a> From<&'a Pager> for Pages<'a> {
    fn from(pager: &'a Pager) -> Self {
        pager.pages()
    }
}

impl Pages<'_> {
    /// Claims a page whose entry is `suitable`, unless it is claimed or range-locked.
    pub(super) fn claim(&self, page: PageNo, suitable: impl Fn(Entry) -> bool) -> Option<Claim> {
        let wake = |refusal: &Refusal| {
            if let Refusal::RangeLocked { waited: true } = refusal {
                self.kernel.wake(page.into());
            }
        };
        self.table.claim(page, suitable).inspect_err(wake).ok()
    }

    /// Ends claims, and only then wakes whoever waited, so that they find all of them done.
    pub(super) fn release(&self, claims: impl IntoIterator<Item = Claim>) {
        let waited = claims.into_iter().map(|claim| (claim.page, self.table.release(claim)));
        if let Some(run) =
            waited.filter(|&(_, waited)| waited).map(|(page, _)| page.into()).reduce(Run::hull)
        {
            self.kernel.wake(run);
        }
    }

    /// Releases the later claims until the rest lie in one mapping with the far page `anchor`. A blank
    /// page beyond it may be under another userfaultfd, and the kernel would let us fill that too.
    pub(super) fn keep_within_mapping(&self, anchor: PageNo, claims: &mut Vec<Claim>) {
        let is_within = |claims: &[Claim]| {
            let span = claims.iter().map(|claim| claim.page.into()).fold(anchor.into(), Run::hull);
            span.len() == 1 || self.kernel.is_registered(span)
        };
        while !is_within(claims) {
            self.release(claims.split_off(claims.len() / 2));
        }
    }

    /// Maps `contents` at consecutive claimed pages. Any that the kernel refuses stay as they were,
    /// and so may those beyond the end of a mapping.
    pub(super) fn install(
        &self,
        claims: &mut [Claim],
        contents: &[Page],
        writable: bool,
        room: &mut Room<'_>,
    ) {
        let (mut at, mut span, mut has_mapped) = (0, claims.len(), false);
        while at < claims.len() {
            let pages = &contents[at..claims.len().min(at + span)];
            let (done, writable) = match self.kernel.copy(claims[at].page, pages, !writable) {
                Ok(done) => (done, writable),
                // It is there already, and we know that.
                Err(Errno::EEXIST) if claims[at].entry.has(Flag::Resident) => {
                    at += 1;
                    continue;
                }
                // It was touched in an instant when its mapping was not registered, or else by the
                // evictor, which left it write-protected.
                Err(Errno::EEXIST) => {
                    let _ = self.kernel.unprotect(claims[at].page.into());
                    (1, true)
                }
                // The run crosses the end of a mapping, or of an event.
                Err(_) if pages.len() > 1 => {
                    span = pages.len() / 2;
                    continue;
                }
                // It has left the mapping, and the rest would most likely fail one by one.
                Err(Errno::ENOENT) if has_mapped => return,
                Err(_) => {
                    at += 1;
                    continue;
                }
            };
            for claim in &mut claims[at..at + done] {
                if !claim.entry.has(Flag::Resident) {
                    room.spend();
                }
                self.note_arrival(claim, writable);
            }
            (at, has_mapped) = (at + done, true);
        }
    }

    /// Whether these pages are best mapped writable, written or not. Checking one for changes at its
    /// eviction costs a thirtieth of a write fault, provided that it can be moved out. But the evictor
    /// passes over a writable page whose slot is frozen while the store is full.
    pub(super) fn can_check_later(&self, claims: &[Claim]) -> bool {
        self.swap.fingerprints.are_in_use()
            && claims.iter().all(|claim| !claim.entry.has(Flag::Frozen))
            && self.kernel.can_move()
    }

    /// A claimed page has been mapped.
    pub(super) fn note_arrival(&self, claim: &mut Claim, writable: bool) {
        if !claim.entry.has(Flag::Resident) {
            self.arrivals.note(claim.frame);
        }
        claim.entry = claim.entry.arrived(writable);
    }
}
