//! Evicts dirty pages that cannot be moved: all of them before Linux 6.8, and read-only ones since.
//!
//! Write protection holds threads off, but not a device that has pinned the page, and
//! `MADV_DONTNEED` would lose what that writes. The kernel's own reclaim does respect pins, even
//! without swap, for pages given up with `MADV_FREE`. So:
//!
//! 1. Write-protect, which also stops new pins, and take a grip so that nothing vanishes yet.
//! 2. `MADV_FREE`. A transfer that ends after this dirties the page, and reclaim then spares it.
//! 3. Copy and store. If that fails, a write to the page takes step 2 back. A page that cannot be
//!    written or gripped is stored before step 2 as well.
//! 4. Let go and ask for reclaim. Whatever is gone was neither pinned nor changed since the copy.

use nix::errno::Errno;

use super::write_back::Writer;
use super::{adjacent, discard, run_of};
use crate::pager::Pager;
use crate::pager::entry::Flag;
use crate::pager::table::Claim;
use far_config::Bytes;
use far_sys::addr::{Page, PageNo, Run};
use far_sys::inspect::{Grip, Inspector, Presence};
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};
use far_sys::uffd::Uffd;

/// How many pages are copied at once.
pub fn buffer_pages(budget: Bytes, uffd: &Uffd) -> usize {
    if uffd.can_move() { 16 } else { (budget.pages() / 64).clamp(16, 128) }
}

pub struct InPlace {
    pager: &'static Pager,
    inspector: Inspector,
    copies: Mapping<Page>,
}

fn runs(claims: &[Claim]) -> impl Iterator<Item = Run> {
    Run::coalesce(claims.iter().map(|claim| claim.page))
}

/// Moves the claims that pass `test` to the front, in order, and splits them from the rest.
fn sift(
    claims: &mut [Claim],
    mut test: impl FnMut(&Claim) -> bool,
) -> (&mut [Claim], &mut [Claim]) {
    let mut passed = 0;
    for index in 0..claims.len() {
        if test(&claims[index]) {
            claims[passed..=index].rotate_right(1);
            passed += 1;
        }
    }
    claims.split_at_mut(passed)
}

/// The claims for which `action` works. It is tried on whole runs, and then page by page.
fn where_works(claims: &mut [Claim], mut action: impl FnMut(Run) -> bool) -> &mut [Claim] {
    let mut failed = Vec::new();
    for run in runs(claims) {
        if !action(run) {
            failed.extend(run.pages().filter(|&page| run.len() == 1 || !action(page.into())));
        }
    }
    sift(claims, |claim| failed.binary_search(&claim.page).is_err()).0
}

impl InPlace {
    pub fn new(pager: &'static Pager) -> Result<Self, Errno> {
        let copies = Mapping::private(buffer_pages(pager.budget.size(), &pager.uffd))?;
        Ok(Self { pager, inspector: Inspector::open(), copies })
    }

    /// Evicts what it can. Returns the pages that stayed although they were given up.
    pub fn evict(&mut self, claims: &mut [Claim], writer: &mut Writer) -> Vec<PageNo> {
        let mut may_vanish = Vec::new();
        for chunk in claims.chunks_mut(self.copies.len()) {
            may_vanish.extend(self.evict_chunk(chunk, writer));
            let (stayed, _) = sift(chunk, |claim| claim.entry.has(Flag::Resident));
            where_works(stayed, |run| self.pager.uffd.unprotect(run).is_ok());
            stayed.iter_mut().for_each(|claim| claim.entry = claim.entry.with(Flag::Dirty));
        }
        may_vanish
    }

    fn evict_chunk(&mut self, claims: &mut [Claim], writer: &mut Writer) -> Vec<PageNo> {
        let uffd = &self.pager.uffd;
        // Writing also ends sharing with a fork, which reclaim would respect too.
        let writable = runs(claims).all(|run| mm::hint(run, Hint::PopulateWrite).is_ok());
        let mut claims = where_works(claims, |run| uffd.protect(run).is_ok());
        let grip = Grip::on(runs(claims));
        if !writable || grip.is_none() {
            let unlocked = where_works(claims, |run| mm::hint(run, Hint::Cold).is_ok());
            claims = self.store(unlocked, writer).0;
        }

        // SAFETY: the store has the pages, or the grip keeps them until it does.
        let claims = where_works(claims, |run| unsafe { mm::advise(run, libc::MADV_FREE) }.is_ok());
        claims.iter_mut().for_each(|claim| claim.entry = claim.entry.with(Flag::Lazy));
        let (stored, unstored) = self.store(claims, writer);
        for page in unstored.iter().map(|claim| Run::from(claim.page)) {
            let _ = uffd.unprotect(page).and_then(|()| mm::hint(page, Hint::PopulateWrite));
        }
        drop(grip);

        let mut stayed = Vec::new();
        for run in adjacent(stored) {
            // SAFETY: reclaim frees only pages that are as the store has them.
            let _ = unsafe { mm::advise(run_of(run), libc::MADV_PAGEOUT) };
            for (presence, claim) in self.inspector.presence(run_of(run)).into_iter().zip(run) {
                match presence {
                    Presence::Absent => claim.entry = claim.entry.departed(),
                    Presence::NotInCore | Presence::Shared => discard(std::slice::from_mut(claim)),
                    Presence::Present => stayed.push(claim.page),
                }
            }
        }
        stayed
    }

    /// Copies and stores pages. Splits those for which that worked from the rest.
    fn store<'a>(
        &mut self,
        claims: &'a mut [Claim],
        writer: &mut Writer,
    ) -> (&'a mut [Claim], &'a mut [Claim]) {
        claims.iter_mut().for_each(|claim| claim.entry = claim.entry.with(Flag::Dirty));
        let mut copied = 0;
        let read = where_works(claims, |run| {
            let read = self.inspector.read(run.start, &mut self.copies[copied..][..run.len()]);
            copied += if read { run.len() } else { 0 };
            read
        });
        writer.write(read.iter_mut().zip(&*self.copies));
        sift(claims, |claim| !claim.entry.has(Flag::Dirty))
    }
}
