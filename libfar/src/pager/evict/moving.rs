//! Evicts dirty pages with `UFFDIO_MOVE`, which takes a page out of the program's reach in one
//! step and refuses any that a device has pinned.

use nix::errno::Errno;

use super::write_back::Writer;
use super::{adjacent, run_of};
use crate::addr::{Page, Run, WINDOW_PAGES};
use crate::os::diag;
use crate::os::mapping::Mapping;
use crate::os::mm::{self, Hint};
use crate::pager::Pager;
use crate::pager::entry::Flag;
use crate::pager::fault::LONGEST_RUN;
use crate::pager::table::Claim;

/// This many runs cost more in shootdowns than a lull does.
const SCATTERED: usize = 24;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Staged,
    /// Gone already, or pinned for now.
    Settled,
    /// Its mapping is not plain writable memory.
    Unmovable,
}

pub struct Mover {
    pager: &'static Pager,
    /// The staging area, between margins that keep a neighbour's population ahead out of it.
    mapping: Mapping<Page>,
    /// Empty between batches. Page `i` of a batch goes to page `i` here.
    staging: Run,
}

impl Mover {
    pub fn new(pager: &'static Pager) -> Result<Self, Errno> {
        let mapping = Mapping::private(WINDOW_PAGES + 2 * LONGEST_RUN)?;
        let staging = Run::new(mapping.run().start + LONGEST_RUN, WINDOW_PAGES);
        mm::hint(mapping.run(), Hint::DontFork)?;
        pager.uffd.register(staging)?;
        *pager.evicting.lock().unwrap() = staging;
        Ok(Self { pager, mapping, staging })
    }

    fn staged(&self, index: usize) -> &Page {
        &self.mapping[LONGEST_RUN + index]
    }

    /// Evicts what it can. Takes out and returns the claims that need another way.
    pub fn evict(&mut self, claims: &mut Vec<Claim>, writer: &mut Writer) -> Vec<Claim> {
        let mut fates = Vec::with_capacity(claims.len());
        let runs = adjacent(claims).count();
        let lull = (runs >= SCATTERED).then(|| self.pager.lull.call());
        adjacent(claims).for_each(|run| self.stage(run, &mut fates));
        drop(lull);
        if fates.contains(&Fate::Staged) {
            let is_staged = |index: &usize| fates[*index] == Fate::Staged;
            let staged = claims.iter_mut().enumerate().filter(|(index, _)| is_staged(index));
            writer.write(staged.map(|(index, claim)| (claim, self.staged(index))));
            (0..claims.len())
                .filter(is_staged)
                .for_each(|index| self.settle(&mut claims[index], index));
            // SAFETY: the store has each page, or it has been copied back.
            if let Err(errno) = unsafe { mm::advise(self.staging, libc::MADV_DONTNEED) } {
                diag::fatal(format_args!("cannot empty the staging area ({errno})"));
            }
        }
        let mut fates = fates.into_iter();
        claims.extract_if(.., |_| fates.next() == Some(Fate::Unmovable)).collect()
    }

    /// Moves consecutive pages to the staging area, and adds the fate of each.
    fn stage(&self, mut claims: &mut [Claim], fates: &mut Vec<Fate>) {
        let (mut span, mut unshared) = (claims.len(), false);
        while !claims.is_empty() {
            let run = run_of(claims).split_at(span).0;
            // SAFETY: the pages are claimed, so a fault on one waits until it is stored or back.
            let moved =
                unsafe { self.pager.uffd.move_pages(run, self.staging.start + fates.len()) };
            let (fate, pages) = match moved {
                Ok(pages) => (Fate::Staged, pages),
                // The staging area was empty, so an earlier call moved more than it reported.
                Err(Errno::EEXIST) => (Fate::Staged, 1),
                Err(Errno::EAGAIN) => continue,
                // A page that was present at a fork is refused until it has been written.
                Err(Errno::EBUSY) if !std::mem::replace(&mut unshared, true) => {
                    let _ = mm::hint(run_of(claims), Hint::PopulateWrite);
                    continue;
                }
                Err(Errno::EBUSY) => (Fate::Settled, 1),
                Err(_) if run.len() > 1 => {
                    span = run.len() / 2;
                    continue;
                }
                Err(Errno::ENOENT) => {
                    vanished(self.pager, &mut claims[0]);
                    (Fate::Settled, 1)
                }
                Err(_) => (Fate::Unmovable, 1),
            };
            fates.extend(std::iter::repeat_n(fate, pages));
            claims = &mut claims[pages..];
        }
    }

    /// A staged page has departed if it was stored. Otherwise it goes back.
    fn settle(&self, claim: &mut Claim, index: usize) {
        if !claim.entry.has(Flag::Dirty) {
            claim.entry = claim.entry.departed();
            return;
        }
        loop {
            match self.pager.uffd.copy(claim.page, std::slice::from_ref(self.staged(index)), false)
            {
                Err(Errno::EAGAIN | Errno::ENOMEM) => std::thread::yield_now(),
                // Any other error means that the page was unmapped behind our back.
                _ => return,
            }
        }
    }
}

/// A page is not there. The kernel dropped it with our leave, and the store is right; or a system
/// call that we did not see discarded it, and it is to read as zeros.
fn vanished(pager: &Pager, claim: &mut Claim) {
    if !claim.entry.has(Flag::Lazy) {
        pager.swap.retire(claim.entry.swap_addr());
        claim.entry = claim.entry.without_slot();
    }
    claim.entry = claim.entry.departed();
}
