//! Evicts pages with `UFFDIO_MOVE`, which takes a page out of the program's reach in one
//! step and refuses any that a device has pinned.

use nix::errno::Errno;

use super::write_back::Writer;
use super::{adjacent, run_of};
use crate::pager::entry::Flag;
use crate::pager::kernel::STALE;
use crate::pager::table::Claim;
use crate::pager::{Pager, staging};
use far_sys::inspect;

/// This many runs cost more in shootdowns than a pause in faults does.
const SCATTERED: usize = 24;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Staged,
    /// Staged, and then wanted again before the store had it.
    TakenBack,
    /// Pinned for now, or overtaken by an event.
    Settled,
    /// It is not there, or its mapping is not plain writable memory.
    Unmovable,
}

/// Page `i` of a batch goes to page `i` of the staging area.
pub struct Mover {
    pub pager: &'static Pager,
}

impl Mover {
    /// Evicts what it can of pages that are all clean or all dirty. Takes out and returns the claims
    /// that need another way, and says how many of the others' frames were recycled instead of freed.
    pub fn evict(&self, claims: &mut Vec<Claim>, writer: &mut Writer) -> (Vec<Claim>, usize) {
        let mut recycled = 0;
        let mut fates = Vec::with_capacity(claims.len());
        let runs = adjacent(claims).count();
        let fault_pause = (runs >= SCATTERED).then(|| self.pager.fault_pause.call());
        adjacent(claims).for_each(|run| self.stage(run, &mut fates));
        drop(fault_pause);
        if fates.contains(&Fate::Staged) {
            if claims[0].entry.has(Flag::Dirty) {
                self.store(claims, &mut fates, writer);
            }
            let staged =
                claims.iter_mut().enumerate().filter(|(index, _)| fates[*index] == Fate::Staged);
            staged.for_each(|(index, claim)| self.settle(claim, index));
            recycled = self.clear_staging(claims, &fates);
        }
        let mut unmoved = Vec::new();
        for (claim, fate) in std::mem::take(claims).into_iter().zip(fates) {
            match fate {
                Fate::Staged | Fate::Settled => claims.push(claim),
                Fate::TakenBack => self.pager.release([claim]),
                Fate::Unmovable => unmoved.push(claim),
            }
        }
        (unmoved, recycled)
    }

    fn store(&self, claims: &mut [Claim], fates: &mut [Fate], writer: &mut Writer) {
        let (staging, is_staged) =
            (&self.pager.staging, |&index: &usize| fates[index] == Fate::Staged);
        let offer = (0..claims.len()).filter(is_staged).map(|index| (claims[index].page, index));
        let taken_back = staging.offer_during(offer.collect(), || {
            let staged = claims.iter_mut().enumerate().filter(|(index, _)| is_staged(index));
            writer.write(staged.map(|(index, claim)| (claim, staging.staged(index))));
        });
        for index in taken_back {
            claims[index].entry = claims[index].entry.departed().arrived(true);
            fates[index] = Fate::TakenBack;
        }
    }

    /// Returns how many frames were recycled instead of freed.
    fn clear_staging(&self, claims: &[Claim], fates: &[Fate]) -> usize {
        let Pager { staging, recycler, .. } = self.pager;
        let is_spent = |&(claim, &fate): &(&Claim, &Fate)| {
            fate == Fate::Staged && !claim.entry.has(Flag::Resident)
        };
        let spent =
            staging.outgoing().split_at(claims.iter().zip(fates).take_while(is_spent).count()).0;
        // SAFETY: the store has each page, or it has been copied back.
        unsafe {
            let recycled = recycler.give(self.pager, spent);
            staging::clear(&self.pager.kernel, staging.outgoing());
            recycled
        }
    }

    /// Moves consecutive pages to the staging area, and adds the fate of each.
    fn stage(&self, mut claims: &mut [Claim], fates: &mut Vec<Fate>) {
        let (mut span, mut unshared) = (claims.len(), None);
        while !claims.is_empty() {
            let run = run_of(claims).split_at(span).0;
            // SAFETY: the pages are claimed, so a fault on one waits until it is stored or back.
            let moved = unsafe {
                self.pager.kernel.move_pages(run, self.pager.staging.outgoing().start + fates.len())
            };
            let (fate, pages) = match moved {
                Ok(pages) => (Fate::Staged, pages),
                // A page that was present at a fork is refused until it is this process's alone.
                Err(Errno::EBUSY) if unshared.is_none() => {
                    unshared = Some(inspect::unshare(run_of(claims)));
                    continue;
                }
                // A clean page is pinned only to be read, and can be dropped where it is.
                Err(Errno::EBUSY) if unshared == Some(true) && claims[0].entry.has(Flag::Dirty) => {
                    (Fate::Settled, 1)
                }
                Err(Errno::EBUSY) => (Fate::Unmovable, 1),
                Err(STALE) => (Fate::Settled, 1),
                Err(_) if run.len() > 1 => {
                    span = run.len() / 2;
                    continue;
                }
                Err(_) => (Fate::Unmovable, 1),
            };
            fates.extend(std::iter::repeat_n(fate, pages));
            claims = &mut claims[pages..];
        }
    }

    /// A staged page has departed if it was stored. Otherwise it goes back.
    fn settle(&self, claim: &mut Claim, index: usize) {
        if claim.entry.has(Flag::Dirty) {
            self.pager.kernel.put_back(claim.page, self.pager.staging.staged(index));
        } else {
            claim.entry = claim.entry.departed();
        }
    }
}
