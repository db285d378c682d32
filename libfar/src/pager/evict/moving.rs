//! Evicts pages with `UFFDIO_MOVE`, which takes a page out of the program's reach in one
//! step and refuses any that a device has pinned.

use far_sys::addr::{PageNo, Run};
use nix::errno::Errno;

use super::write_back::Writer;
use super::{adjacent, run_of};
use crate::pager::entry::Flag;
use crate::pager::kernel::{End, STALE};
use crate::pager::move_pause::Paused;
use crate::pager::pages::Pages;
use crate::pager::staging::{self, Area};
use crate::pager::table::Claim;

/// How often a batch may change the staging area's protection. A read-only page suits neither, and an
/// even number leaves it as it was.
const MOST_SWITCHES: usize = 4;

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

/// Page `i` of a batch goes to page `i` after the start of `frames_wanted`.
pub(super) struct Mover {
    pages: Pages<'static>,
    pub area: &'static Area,
    /// The addresses at which the frames of evicted pages are to stay. It may be empty.
    pub frames_wanted: Run,
    /// Whether the area is. A page moves only between mappings of one protection, and some runtimes
    /// make their heaps executable.
    is_executable: bool,
}

impl Mover {
    pub(super) fn new(pages: Pages<'static>, area: &'static Area) -> Self {
        Self { pages, area, frames_wanted: area.run().split_at(0).0, is_executable: false }
    }

    fn place(&self, index: usize) -> PageNo {
        self.frames_wanted.start + index
    }

    /// Evicts what it can, clean and dirty pages together so that their runs stay whole. Takes out
    /// and returns the claims that need another way, and says how many of the others' frames were
    /// recycled instead of freed.
    pub(super) fn evict(
        &mut self,
        claims: &mut Vec<Claim>,
        writer: &Writer,
    ) -> (Vec<Claim>, usize) {
        let mut recycled = 0;
        let mut fates = Vec::with_capacity(claims.len());
        let mut pause = self.pages.pause_for(adjacent(claims).count());
        let mut switches = 0;
        adjacent(claims).for_each(|run| self.stage(run, &mut fates, &mut switches, &mut pause));
        drop(pause);
        if switches > 0 {
            self.protect_staging_from(self.area.run().start, self.is_executable);
        }
        if fates.contains(&Fate::Staged) {
            self.store(claims, &mut fates, writer);
            let staged =
                claims.iter_mut().enumerate().filter(|(index, _)| fates[*index] == Fate::Staged);
            staged.for_each(|(index, claim)| self.settle(claim, index));
            recycled = self.clear_staging(claims, &fates);
        }
        let mut unmoved = Vec::new();
        for (claim, fate) in std::mem::take(claims).into_iter().zip(fates) {
            match fate {
                Fate::Staged | Fate::Settled => claims.push(claim),
                Fate::TakenBack => self.pages.release([claim]),
                Fate::Unmovable => unmoved.push(claim),
            }
        }
        (unmoved, recycled)
    }

    fn store(&self, claims: &mut [Claim], fates: &mut [Fate], writer: &Writer) {
        let (area, is_staged) = (self.area, |&index: &usize| fates[index] == Fate::Staged);
        let offer = (0..claims.len()).filter(is_staged).map(|at| (claims[at].page, self.place(at)));
        let taken_back = area.offer_during(offer.collect(), || {
            let staged = claims.iter_mut().enumerate().filter(|(index, _)| is_staged(index));
            let staged = staged.inspect(|_| self.pages.move_pause.hold_worker());
            writer.write(staged.map(|(index, claim)| (claim, area.staged(self.place(index)))));
        });
        for index in taken_back.into_iter().map(|place| place - self.place(0)) {
            claims[index].entry = claims[index].entry.departed().arrived(true);
            fates[index] = Fate::TakenBack;
        }
    }

    /// Returns how many frames were recycled instead of freed.
    fn clear_staging(&mut self, claims: &[Claim], fates: &[Fate]) -> usize {
        let is_spent = |&(claim, &fate): &(&Claim, &Fate)| {
            fate == Fate::Staged && !claim.entry.has(Flag::Resident)
        };
        let recycled =
            claims.iter().zip(fates).take_while(is_spent).take(self.frames_wanted.len()).count();
        self.frames_wanted = self.frames_wanted.split_at(recycled).1;
        if recycled < claims.len() {
            // SAFETY: the store has each page, or it has been copied back.
            unsafe { staging::clear(self.pages.kernel, self.area_from(self.place(0))) };
        }
        recycled
    }

    fn area_from(&self, start: PageNo) -> Run {
        Run { start, end: self.area.run().end }
    }

    /// Moves consecutive pages to the staging area, and adds the fate of each.
    fn stage(
        &mut self,
        mut claims: &mut [Claim],
        fates: &mut Vec<Fate>,
        switches: &mut usize,
        pause: &mut Option<Paused<'_>>,
    ) {
        let (mut span, mut unshared) = (claims.len(), None);
        while !claims.is_empty() {
            let run = run_of(claims).split_at(span).0;
            // SAFETY: the pages are claimed, so a fault on one waits until it is stored or back.
            let moved =
                unsafe { self.pages.kernel.move_pages(run, self.place(fates.len()), End::Target) };
            let (fate, pages) = match moved {
                Ok(pages) => (Fate::Staged, pages),
                // A page that was present at a fork is refused until it is this process's alone.
                Err(Errno::EBUSY) if unshared.is_none() => {
                    // The access may fault, and then the handlers must not be standing still.
                    *pause = None;
                    let (kernel, rest) = (self.pages.kernel, run_of(claims));
                    unshared = Some(kernel.touching(&[rest], || kernel.vm.unshare(rest)));
                    continue;
                }
                // It is pinned, so dropping it would free nothing, even if it is clean.
                Err(Errno::EBUSY) if unshared == Some(true) => (Fate::Settled, 1),
                Err(Errno::EBUSY) => (Fate::Unmovable, 1),
                Err(STALE) => (Fate::Settled, 1),
                Err(_) if run.len() > 1 => {
                    span = run.len() / 2;
                    continue;
                }
                Err(Errno::EINVAL)
                    if *switches < MOST_SWITCHES
                        && self.pages.kernel.vm.check_plain(run).is_ok() =>
                {
                    *switches += 1;
                    self.protect_staging_from(self.place(fates.len()), !self.is_executable);
                    span = claims.len();
                    continue;
                }
                Err(_) => (Fate::Unmovable, 1),
            };
            fates.extend(std::iter::repeat_n(fate, pages));
            claims = &mut claims[pages..];
        }
    }

    fn protect_staging_from(&mut self, place: PageNo, executable: bool) {
        if self.pages.kernel.vm.set_executable(self.area_from(place), executable).is_ok() {
            self.is_executable = executable;
        }
    }

    /// A staged page has departed if it was stored. Otherwise it goes back.
    fn settle(&self, claim: &mut Claim, index: usize) {
        if claim.entry.has(Flag::Dirty) {
            self.pages.kernel.put_back(claim.page, self.area.staged(self.place(index)));
        } else {
            claim.entry = claim.entry.departed();
        }
    }
}
