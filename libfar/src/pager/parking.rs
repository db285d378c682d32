//! The parking lot: pages that are in RAM but unmapped, so that their next use shows as a cheap
//! fault. It only ever holds copies of what the store has, so any of them can be dropped.

use nix::errno::Errno;

use super::Pager;
use super::entry::Flag;
use super::table::Claim;
use far_config::Bytes;
use far_sys::addr::{Page, PageNo};
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};

pub struct ParkingLot(Mapping<Page>);

impl ParkingLot {
    pub fn new(budget: Bytes) -> Result<Self, Errno> {
        let cells = Mapping::private((budget.pages() / 256).clamp(8, 1024))?;
        // A child makes its own.
        mm::hint(cells.run(), Hint::DontFork).map(|()| Self(cells))
    }

    pub fn pages(&self) -> usize {
        self.0.run().len()
    }

    fn cell(&self, cell: usize) -> *mut Page {
        assert!(cell < self.pages());
        (self.0.run().start + cell).address() as *mut Page
    }

    /// The copy of a claimed page, if it has one.
    pub fn copy_of(&self, claim: &Claim) -> Option<&Page> {
        // SAFETY: the attendant leaves the cell of a claimed page alone.
        claim.entry.cell().map(|cell| unsafe { &*self.cell(cell) })
    }
}

/// The only one who parks pages.
pub struct Attendant {
    pager: &'static Pager,
    /// The page that each cell was last given to.
    occupants: Vec<PageNo>,
    hand: usize,
}

impl Attendant {
    pub fn new(pager: &'static Pager) -> Self {
        Self { pager, occupants: vec![PageNo(0); pager.lot.pages()], hand: 0 }
    }

    /// Parks a page, unless every cell is in use this instant.
    pub fn park(&mut self, claim: &mut Claim, contents: &Page) {
        let (pager, cells) = (self.pager, self.occupants.len());
        let mut turn = (self.hand..cells).chain(0..self.hand);
        let is_vacant = |&cell: &usize| {
            let entry = pager.table.peek(self.occupants[cell]);
            entry.cell() != Some(cell) && !entry.has(Flag::Busy)
        };
        let vacate = |&cell: &usize| {
            let claim = pager.claim(self.occupants[cell], |entry| entry.cell() == Some(cell));
            claim
                .map(|claim| pager.release([Claim { entry: claim.entry.unparked(), ..claim }]))
                .is_some()
        };
        // The lowest cell, so that only as many take RAM as are needed at once.
        let vacant = (0..cells).find(is_vacant);
        let Some(cell) = vacant.or_else(|| turn.find(vacate)) else { return };
        // SAFETY: no entry names the cell, so nobody is reading it.
        unsafe { pager.lot.cell(cell).copy_from_nonoverlapping(contents, 1) };
        self.occupants[cell] = claim.page;
        if vacant.is_none() {
            self.hand = (cell + 1) % cells;
        }
        claim.entry = claim.entry.parked_in(cell);
    }
}
