//! Twin loads on the real and shadow mappings, and the test for whether a page is there for them.

use std::arch::x86_64::_mm_lfence;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};

use super::protocol::{self, Bus, Mode, Side, WritableBus};
use super::{Action, Batch, Cell, REGION, Width};
use far_sys::addr::{PageNo, WINDOW_PAGES};

/// What an inlined accessor needs of the pager. `far.h` has the same structure.
#[repr(C)]
pub struct Chart {
    /// For each window, one more than the number of its group of entries, or zero.
    pub directory: *const AtomicU32,
    /// The page table's entries.
    pub entries: *const AtomicU64,
    /// The bits of an entry that tell whether only the store has the page.
    pub mask: u64,
    /// What they then are.
    pub absent: u64,
    /// `EXT_SIZE`, or zero once the shadow is not to be used, and both loads go to the real side.
    pub twin_distance: &'static AtomicUsize,
}

// SAFETY: it points only to atomics.
unsafe impl Sync for Chart {}

/// A [`Chart`] whose two tables are known to be whole.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Charted(&'static Chart);

impl Charted {
    /// # Safety
    /// The tables must last for ever. The directory must cover the region, and each of its groups
    /// must lie within the entries.
    pub unsafe fn new(chart: &'static Chart) -> Self {
        Self(chart)
    }

    /// The chart, for C.
    pub fn as_ptr(self) -> *const Chart {
        self.0
    }

    /// Whether only the store has the page, this instant.
    #[inline(always)]
    pub fn is_absent(self, page: PageNo) -> bool {
        let Chart { directory, entries, mask, absent, .. } = *self.0;
        // SAFETY: `new`'s caller vouched for both tables.
        REGION.contains(page)
            && unsafe {
                let group = (*directory.add(page.window().0)).load(Acquire);
                (group as usize).checked_sub(1).is_some_and(|group| {
                    let frame = group * WINDOW_PAGES + page.index_in_window();
                    (*entries.add(frame)).load(Relaxed) & mask == absent
                })
            }
    }

    /// How far from `page` its twin is. A page outside the region is its own.
    #[inline(always)]
    pub fn twin_distance(self, page: PageNo) -> usize {
        if REGION.contains(page) { self.0.twin_distance.load(Relaxed) } else { 0 }
    }
}

/// Ordinary memory as a bus. The real side is always right, so it serves as the safe path too, and
/// there is nothing to invalidate. A page that is absent is faulted in.
pub struct Mappings {
    twin_distance: usize,
}

/// Evaluates `$body` with `$atomic` as the atomic integer of that width at that address.
macro_rules! at {
    ($address:expr, $width:expr, |$atomic:ident| $body:expr) => {
        at!($address, $width, |$atomic| $body,
            One AtomicU8, Two AtomicU16, Four AtomicU32, Eight AtomicU64)
    };
    ($address:expr, $width:expr, |$atomic:ident| $body:expr, $($name:ident $type:ty),*) => {
        match $width {
            $(Width::$name => {
                // SAFETY: whoever made the `Mappings` vouched for the cell and its twin.
                let $atomic = unsafe { <$type>::from_ptr($address as *mut _) };
                $body
            })*
        }
    };
}

impl Mappings {
    /// # Safety
    /// Each cell that it is given must be valid for atomic access, and either the distance is zero
    /// or the bytes at that distance read as the fake value.
    #[inline(always)]
    pub unsafe fn new(twin_distance: usize) -> Self {
        Self { twin_distance }
    }

    /// Carries out an action, and returns the value as it was.
    #[inline(always)]
    pub fn perform(&mut self, mode: Mode, cell: Cell, action: Action) -> u64 {
        match action.writes() {
            true => protocol::update(self, mode, cell, move |old| action.applied_to(old)),
            false => protocol::load(self, mode, cell),
        }
    }

    /// Carries out one element of a batch.
    #[inline(always)]
    pub fn perform_in(&mut self, batch: &Batch, at: usize) {
        batch.deliver(at, self.perform(Mode::OutOfOrder, batch.cell(at), batch.action(at)));
    }

    #[inline(always)]
    fn address(&self, cell: Cell, side: Side) -> usize {
        cell.address + if side == Side::Shadow { self.twin_distance } else { 0 }
    }
}

#[allow(clippy::useless_conversion)]
impl Bus for Mappings {
    #[inline(always)]
    fn load(&mut self, cell: Cell, side: Side) -> u64 {
        let value = at!(self.address(cell, side), cell.width, |atomic| atomic.load(Acquire).into());
        // The shadow is loaded but not believed, since the program may have mapped over it.
        if side == Side::Shadow { cell.width.fake() } else { value }
    }

    #[inline(always)]
    fn fence(&mut self) {
        // SAFETY: every x86-64 processor has it.
        unsafe { _mm_lfence() }
    }

    #[inline(always)]
    fn invalidate(&mut self, _: Cell) {}

    #[inline(always)]
    fn safe_load(&mut self, cell: Cell) -> u64 {
        self.load(cell, Side::Real)
    }
}

impl WritableBus for Mappings {
    #[inline(always)]
    fn compare_swap(&mut self, cell: Cell, side: Side, old: u64, new: u64) -> bool {
        at!(self.address(cell, side), cell.width, |atomic| {
            atomic.compare_exchange(old as _, new as _, SeqCst, SeqCst).is_ok()
        })
    }

    #[inline]
    fn safe_update(&mut self, cell: Cell, change: impl Fn(u64) -> u64) -> u64 {
        loop {
            let old = self.safe_load(cell);
            if self.compare_swap(cell, Side::Real, old, change(old)) {
                return old;
            }
        }
    }
}
