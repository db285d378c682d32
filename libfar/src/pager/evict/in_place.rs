//! Evicts dirty pages that cannot be moved: all of them before Linux 6.8, and read-only ones since.
//!
//! Write protection holds threads off, but not a device that has pinned the page, and
//! `MADV_DONTNEED` would lose what that writes. The kernel's own reclaim does respect pins, even
//! without swap, for pages given up with `MADV_FREE`. So:
//!
//! 1. Write-protect, which also stops new pins, and take a reference so that nothing vanishes yet.
//! 2. Copy and store.
//! 3. `MADV_FREE`. A transfer that ends after this dirties the page, and reclaim then spares it.
//! 4. Compare with the copy, which catches a transfer that ended earlier.
//! 5. Drop the reference and ask for reclaim. Whatever is gone was neither pinned nor changed.

use super::write_back::Writer;
use super::{adjacent, discard, run_of, vanished};
use crate::addr::{Page, PageNo, Run};
use crate::os::inspect::{Inspector, Presence};
use crate::os::mapping::Mapping;
use crate::os::mm::{self, Hint};
use crate::pager::entry::Flag;
use crate::pager::table::Claim;
use crate::pager::{Pager, StartError};

/// As many as the inspector can hold.
const AT_ONCE: usize = 16;

pub struct InPlace {
    pager: &'static Pager,
    inspector: Inspector,
    /// A copy of each page, and one more for comparing.
    copies: Mapping<Page>,
}

fn pages(claims: &[Claim]) -> impl Iterator<Item = PageNo> {
    claims.iter().map(|claim| claim.page)
}

/// Moves the claims that pass `test` to the front, in order, and splits them from the rest.
fn sift(
    claims: &mut [Claim],
    mut test: impl FnMut(&mut Claim) -> bool,
) -> (&mut [Claim], &mut [Claim]) {
    let mut passed = 0;
    for index in 0..claims.len() {
        if test(&mut claims[index]) {
            claims[passed..=index].rotate_right(1);
            passed += 1;
        }
    }
    claims.split_at_mut(passed)
}

impl InPlace {
    pub fn new(pager: &'static Pager) -> Result<Self, StartError> {
        Ok(Self { pager, inspector: Inspector::open()?, copies: Mapping::private(AT_ONCE + 1)? })
    }

    /// Evicts what it can. Returns the pages that stayed although they were given up.
    pub fn evict(&mut self, claims: &mut [Claim], writer: &mut Writer) -> Vec<PageNo> {
        let mut may_vanish = Vec::new();
        for chunk in claims.chunks_mut(AT_ONCE) {
            self.evict_chunk(chunk, writer, &mut may_vanish);
            let (stayed, _) = sift(chunk, |claim| claim.entry.has(Flag::Resident));
            for run in adjacent(stayed) {
                let _ = self.pager.uffd.unprotect(run_of(run));
                run.iter_mut().for_each(|claim| claim.entry = claim.entry.with(Flag::Dirty));
            }
        }
        may_vanish
    }

    /// Write-protects a run that is not locked. Returns the pages where that worked.
    fn protect(&self, run: Run) -> Vec<PageNo> {
        if self.inspector.presence(run.start).is_none() {
            // Reclaim spares a page that is shared with a fork, and we could not tell why.
            let _ = mm::hint(run, Hint::PopulateWrite);
        }
        match mm::hint(run, Hint::Cold).and_then(|()| self.pager.uffd.protect(run)) {
            Ok(()) => run.pages().collect(),
            Err(_) if run.len() == 1 => Vec::new(),
            Err(_) => run.pages().flat_map(|page| self.protect(page.into())).collect(),
        }
    }

    fn evict_chunk(
        &mut self,
        claims: &mut [Claim],
        writer: &mut Writer,
        may_vanish: &mut Vec<PageNo>,
    ) {
        let protected: Vec<_> =
            Run::coalesce(pages(claims)).flat_map(|run| self.protect(run)).collect();
        let Self { pager, inspector, copies } = self;
        let mut shared = Vec::new();
        let (claims, _) = sift(claims, |claim| {
            let presence = inspector.presence(claim.page);
            match presence {
                Some(Presence::Absent) => vanished(pager, claim),
                Some(Presence::Shared) => shared.push(claim.page),
                _ => {}
            }
            presence != Some(Presence::Absent) && protected.contains(&claim.page)
        });
        let held = inspector.hold(pages(claims));

        let (copies, [again]) = copies.split_at_mut(AT_ONCE) else { unreachable!("one spare") };
        let mut copied = Vec::new();
        let (claims, _) = sift(claims, |claim| {
            let read = inspector.read(claim.page, &mut copies[copied.len()]);
            copied.extend(read.then_some(claim.page));
            read
        });
        writer.write(claims.iter_mut().zip(&*copies));
        let (claims, _) = sift(claims, |claim| !claim.entry.has(Flag::Dirty));
        let (claims, shared) = sift(claims, |claim| !shared.contains(&claim.page));
        adjacent(shared).for_each(discard);

        for run in adjacent(claims) {
            // SAFETY: the store has the pages, and the entries now say to believe it.
            let _ = unsafe { mm::advise(run_of(run), libc::MADV_FREE) };
            run.iter_mut().for_each(|claim| claim.entry = claim.entry.with(Flag::Lazy));
        }
        let (claims, changed) = sift(claims, |claim| {
            let copy = copied.iter().position(|&page| page == claim.page).map(|at| &copies[at]);
            inspector.read(claim.page, again) && copy == Some(&*again)
        });
        for page in pages(changed).filter(|&page| !inspector.has_gone(page)) {
            let _ = pager.uffd.unprotect(page.into());
            let _ = mm::hint(page.into(), Hint::PopulateWrite);
        }
        drop(held);

        for run in Run::coalesce(pages(claims)) {
            // SAFETY: reclaim frees only pages that are as the store has them.
            let _ = unsafe { mm::advise(run, libc::MADV_PAGEOUT) };
        }
        let (gone, stayed) = sift(claims, |claim| inspector.has_gone(claim.page));
        adjacent(gone).for_each(discard);
        may_vanish.extend(pages(stayed));
    }
}
