//! Where accessors last found each page of the region, so that a batch looks in one table.
//!
//! A route to the real mapping is only a guess, since that is never a wrong place to go. A route
//! into a mapped store is a promise, which holds until the page is claimed or range-locked.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use far_store::SharedPage;
use far_sys::addr::PageNo;
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};
use nix::errno::Errno;

use crate::twin::lease::Lease;
use crate::twin::{Cell, REGION};

const READABLE: u64 = 1;
const WRITABLE: u64 = 2;
const IN_STORE: u64 = 4;
/// The bits that an aligned word's address leaves free.
const FLAGS: u64 = 7;

/// The address of a page's bytes or of one word, with those flags. Zero is no route.
#[derive(Clone, Copy)]
pub(super) struct Route(pub u64);

impl Route {
    #[inline]
    pub(super) fn real(page: PageNo) -> Self {
        Self(page.address() as u64 | READABLE | WRITABLE)
    }

    pub(super) fn to_store(page: &SharedPage, writable: bool) -> Self {
        let flags = IN_STORE | READABLE | if writable { WRITABLE } else { 0 };
        Self(std::ptr::from_ref(page) as u64 | flags)
    }

    #[inline]
    pub(super) fn allows(self, write: bool) -> bool {
        self.0 & if write { WRITABLE } else { READABLE } != 0
    }

    #[inline]
    pub(super) fn is_to_store(self) -> bool {
        self.0 & IN_STORE != 0
    }

    /// From a route to a page, the one to the aligned word that holds `cell`.
    #[inline]
    pub(super) fn to_word(self, cell: Cell) -> Self {
        Self(self.0 | cell.offset() as u64 & !FLAGS)
    }

    #[inline]
    pub(super) fn target(self) -> *const AtomicU64 {
        (self.0 & !FLAGS) as *const _
    }
}

/// There is no table until accessors need one.
#[derive(Default)]
pub(super) struct Routes {
    pub lease: Lease,
    table: OnceLock<Mapping<AtomicU64>>,
}

impl Routes {
    /// The table, with a word for each page of the region. A forked child starts with it empty.
    pub(super) fn open(&self) -> Result<&[AtomicU64], Errno> {
        if let Some(table) = self.table.get() {
            return Ok(table);
        }
        let table = Mapping::private(REGION.len())?;
        mm::hint(table.run(), Hint::WipeOnFork)?;
        // Random access empties the TLB, and this keeps the table from adding a page walk.
        // SAFETY: the advice discards nothing.
        let _ = unsafe { mm::advise(table.run(), libc::MADV_HUGEPAGE) };
        Ok(self.table.get_or_init(|| table))
    }

    /// Does what a fork does, for a pager that is started again without one.
    pub(super) fn clear(&self) {
        if let Some(table) = self.table.get() {
            // SAFETY: zeros are no routes.
            let _ = unsafe { mm::advise(table.run(), libc::MADV_DONTNEED) };
        }
    }

    /// Takes back the routes of pages that have been claimed or range-locked. If any is `lined`, this
    /// returns only once no accessor can touch their lines in the store.
    #[inline]
    pub(super) fn withdraw(&self, pages: impl IntoIterator<Item = PageNo>, lined: bool) {
        let Some(table) = self.table.get() else { return };
        // The first revocation stops a route from being added, and the second from being used.
        if lined {
            self.lease.revoke();
        }
        let words = pages.into_iter().filter_map(|page| word_of(table, page));
        let set = words.filter(|word| word.load(SeqCst) != 0);
        if set.map(|word| word.store(0, SeqCst)).count() > 0 && lined {
            self.lease.revoke();
        }
    }
}

#[inline]
pub(super) fn word_of(table: &[AtomicU64], page: PageNo) -> Option<&AtomicU64> {
    table.get(page.offset_from(REGION.start) as usize)
}

/// The route that the table has for a page, which may be none.
#[inline]
pub(super) fn known(table: &[AtomicU64], page: PageNo) -> Route {
    Route(word_of(table, page).map_or(0, |word| word.load(SeqCst)))
}
