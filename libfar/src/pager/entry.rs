//! The state of one page, in one word.

use far_policy::Place;
use far_store::{Slot, SwapAddr};

/// One fact about a page.
#[derive(Clone, Copy)]
pub enum Flag {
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
    Lined,
    /// The program says that it uses the page in order with its neighbours.
    Sequential,
    /// The program says that it uses the page at random.
    Random,
}

const FLAG_SHIFT: u32 = 32;
const CELL_SHIFT: u32 = 48;

/// Bits 0-31 are the slot, then come the flags, and bits 48-63 are the parking cell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry(pub u64);

impl Entry {
    pub const fn has(self, flag: Flag) -> bool {
        self.0 & Entry(0).with(flag).0 != 0
    }

    pub const fn with(self, flag: Flag) -> Self {
        Self(self.0 | 1 << (FLAG_SHIFT + flag as u32))
    }

    pub const fn without(self, flag: Flag) -> Self {
        Self(self.0 & !Entry(0).with(flag).0)
    }

    pub fn swap_addr(self) -> Option<SwapAddr> {
        let at = SwapAddr { slot: Slot(self.0 as u32), frozen: self.has(Flag::Frozen) };
        self.has(Flag::Stored).then_some(at)
    }

    pub fn without_slot(self) -> Self {
        Self(self.0 & !u64::from(u32::MAX)).without(Flag::Stored).without(Flag::Frozen)
    }

    pub fn with_slot(self, slot: Slot) -> Self {
        Self(self.without_slot().0 | u64::from(slot.0)).with(Flag::Stored)
    }

    pub fn cell(self) -> Option<usize> {
        self.has(Flag::Parked).then_some((self.0 >> CELL_SHIFT) as usize)
    }

    pub fn parked_in(self, cell: usize) -> Self {
        Self(self.unparked().0 | (cell as u64) << CELL_SHIFT).with(Flag::Parked)
    }

    pub fn unparked(self) -> Self {
        Self(self.0 & ((1 << CELL_SHIFT) - 1)).without(Flag::Parked)
    }

    /// After the page has been mapped.
    pub fn arrived(self, writable: bool) -> Self {
        let entry =
            self.unparked().with(Flag::Resident).without(Flag::Lazy).without(Flag::Discarded);
        if writable { entry.with(Flag::Dirty) } else { entry }
    }

    /// After the page has left RAM.
    pub fn departed(self) -> Self {
        use Flag::*;
        [Resident, Dirty, Held, Lazy, Discarded].into_iter().fold(self, Self::without)
    }

    /// After the page has lost any write protection that it had.
    pub fn unprotected(self) -> Self {
        if self.has(Flag::Resident) { self.with(Flag::Dirty) } else { self }
    }

    /// Whether the page reads as zeros without being anywhere.
    pub fn is_blank(self) -> bool {
        !self.has(Flag::Resident) && !self.has(Flag::Stored)
    }

    /// Whether the store, or zeros if there is no slot, stand for the page should it vanish from RAM.
    pub fn is_safe_to_lose(self) -> bool {
        self.has(Flag::Lazy) || !self.has(Flag::Dirty)
    }

    pub fn place(self) -> Place {
        match self {
            _ if self.has(Flag::Busy) => Place::Moving,
            _ if self.has(Flag::Held) || self.has(Flag::Lost) || self.is_blank() => Place::Nowhere,
            _ if self.has(Flag::Resident) => Place::Local,
            _ if self.has(Flag::Parked) => Place::Parked,
            _ => Place::Far,
        }
    }
}
