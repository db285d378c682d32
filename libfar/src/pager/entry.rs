//! The state of one page, in one word.

use far_policy::Place;
use far_store::{Slot, SwapAddr};

/// One fact about a page.
#[derive(Clone, Copy)]
pub(super) enum Flag {
    /// A thread has claimed the page, and it alone may move the page or change the entry.
    Busy,
    /// A fault met the claim. Whoever releases it must wake the page's waiters.
    Waited,
    /// Mapped in RAM, and counted in the budget.
    Resident,
    /// Writable, so perhaps different from what the store has. A clean page is write-protected.
    Dirty,
    /// Has a slot. A page that is neither stored nor resident reads as zeros.
    Stored,
    /// The slot is in the fork snapshot's table.
    Frozen,
    /// Eviction failed, and will be tried again later.
    Held,
    /// Never evicted.
    Pinned,
    /// The kernel may drop the page unless it is written again, and then the store is right. With
    /// no slot, that means zeros.
    Lazy,
    /// The program has discarded it behind libc's back, and the kernel may have yet to act. Until
    /// that is known, what it holds must not be stored.
    Discarded,
    /// The store could not give it back, and it has been poisoned.
    Lost,
    /// The parking lot has a copy of what the store has.
    Parked,
    /// Threads may be at work on its lines in the store, until its route is withdrawn.
    HasRoute,
    /// The program says that it uses the page in order with its neighbours.
    Sequential,
    /// The program says that it uses the page at random.
    Random,
    /// It was in RAM at a fork, and counts once for all who have it. It is write-protected, dirty or
    /// not, since a write copies it and so needs room.
    Shared,
}

const FLAG_SHIFT: u32 = 32;
const CELL_SHIFT: u32 = 48;

/// Bits 0-31 are the slot, then come the flags, and bits 48-63 are the parking cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Entry(pub u64);

impl Entry {
    pub(super) const fn has(self, flag: Flag) -> bool {
        self.0 & Entry(0).with(flag).0 != 0
    }

    pub(super) const fn with(self, flag: Flag) -> Self {
        Self(self.0 | 1 << (FLAG_SHIFT + flag as u32))
    }

    pub(super) const fn without(self, flag: Flag) -> Self {
        Self(self.0 & !Entry(0).with(flag).0)
    }

    pub(super) fn swap_addr(self) -> Option<SwapAddr> {
        let at = SwapAddr { slot: Slot(self.0 as u32), frozen: self.has(Flag::Frozen) };
        self.has(Flag::Stored).then_some(at)
    }

    pub(super) fn without_slot(self) -> Self {
        Self(self.0 & !u64::from(u32::MAX)).without(Flag::Stored).without(Flag::Frozen)
    }

    pub(super) fn with_slot(self, slot: Slot) -> Self {
        Self(self.without_slot().0 | u64::from(slot.0)).with(Flag::Stored)
    }

    pub(super) fn cell(self) -> Option<usize> {
        self.has(Flag::Parked).then_some((self.0 >> CELL_SHIFT) as usize)
    }

    pub(super) fn parked_in(self, cell: usize) -> Self {
        Self(self.unparked().0 | (cell as u64) << CELL_SHIFT).with(Flag::Parked)
    }

    pub(super) fn unparked(self) -> Self {
        Self(self.0 & ((1 << CELL_SHIFT) - 1)).without(Flag::Parked)
    }

    /// After the page has been mapped.
    pub(super) fn arrived(self, writable: bool) -> Self {
        use Flag::*;
        let entry = [Lazy, Discarded, Shared].into_iter().fold(self.unparked(), Self::without);
        let entry = entry.with(Resident);
        if writable { entry.with(Flag::Dirty) } else { entry }
    }

    /// After the page has left RAM.
    pub(super) fn departed(self) -> Self {
        use Flag::*;
        [Resident, Dirty, Held, Lazy, Discarded, Shared].into_iter().fold(self, Self::without)
    }

    /// After the page has lost any write protection that it had.
    pub(super) fn unprotected(self) -> Self {
        if self.has(Flag::Resident) { self.with(Flag::Dirty).without(Flag::Shared) } else { self }
    }

    /// Whether a write to it raises no fault.
    pub(super) fn is_writable(self) -> bool {
        self.has(Flag::Dirty) && !self.has(Flag::Shared)
    }

    /// Whether the page reads as zeros without being anywhere.
    pub(super) fn is_blank(self) -> bool {
        !self.has(Flag::Resident) && !self.has(Flag::Stored)
    }

    /// Whether the page is in the store and not mapped.
    pub(super) fn is_evicted(self) -> bool {
        !self.has(Flag::Resident) && self.has(Flag::Stored)
    }

    /// Whether the store, or zeros if there is no slot, stand for the page should it vanish from RAM.
    pub(super) fn is_safe_to_lose(self) -> bool {
        self.has(Flag::Lazy) || !self.has(Flag::Dirty)
    }

    pub(super) fn place(self) -> Place {
        match self {
            _ if self.has(Flag::Busy) => Place::Moving,
            _ if self.has(Flag::Held) || self.has(Flag::Lost) || self.is_blank() => Place::Nowhere,
            _ if self.has(Flag::Resident) => Place::Local,
            _ if self.has(Flag::Parked) => Place::Parked,
            _ => Place::Far,
        }
    }
}
