//! The bookkeeping that a pool's members share: free queue, translation tables, holder counts.

use std::sync::atomic::{AtomicU32, Ordering};

use nix::errno::Errno;

use super::backing::Backing;
use super::free_queue::{FreeQueue, PoolPage};
use super::members::{MAX_MEMBERS, MemberId, Members};
use crate::snapshot::{Holders, TableEntry, Tables};
use crate::{Slot, SwapAddr};
use far_sys::mapping::Mapping;

/// 2 TiB. The tables of all possible members take address space in proportion.
const MAX_PAGES: usize = 1 << 29;

pub(super) struct Pool {
    pub members: Members,
    pub free: FreeQueue,
    slots: usize,
    tables: Mapping<AtomicU32>,
    /// For each member, one past the highest slot that it has mapped.
    extents: Mapping<AtomicU32>,
    holders: Mapping<AtomicU32>,
}

impl Holders for Pool {
    fn holders(&self, page: u64) -> &AtomicU32 {
        &self.holders[page as usize]
    }
}

impl Pool {
    pub(super) fn new(pages: usize, share: usize) -> Result<Self, Errno> {
        let (capacity, slots) = (pages.min(MAX_PAGES), pages.saturating_mul(share).min(MAX_PAGES));
        Ok(Self {
            members: Members::new()?,
            free: FreeQueue::new(capacity)?,
            slots,
            tables: Mapping::shared(MAX_MEMBERS * 2 * slots)?,
            extents: Mapping::shared(MAX_MEMBERS)?,
            holders: Mapping::shared(capacity + 2)?,
        })
    }

    pub(super) fn slots(&self) -> usize {
        self.slots
    }

    fn tables(&self, member: MemberId) -> Tables<'_, AtomicU32> {
        let both = &self.tables[member.0 * 2 * self.slots..][..2 * self.slots];
        let (live, frozen) = both.split_at(self.slots);
        Tables { live, frozen }
    }

    pub(super) fn translate(&self, member: MemberId, at: SwapAddr) -> Option<PoolPage> {
        let Tables { live, frozen } = self.tables(member);
        let page = if at.frozen { frozen } else { live }.get(at.slot.0 as usize)?.page();
        (page != 0).then_some(PoolPage(page as u32))
    }

    /// Takes a free page for an unmapped slot.
    pub(super) fn allocate(&self, member: MemberId, slot: Slot) -> Option<PoolPage> {
        let entry = self.tables(member).live.get(slot.0 as usize)?;
        let page = self.free.pop()?;
        self.extents[member.0].fetch_max(slot.0 + 1, Ordering::AcqRel);
        entry.set(page.0.into());
        Some(page)
    }

    /// Unmaps slots, and frees the pages that nobody else holds.
    pub(super) fn release(
        &self,
        member: MemberId,
        slots: impl Iterator<Item = Slot>,
        backing: &Backing,
    ) {
        let tables = self.tables(member);
        let unheld = slots.filter_map(|slot| tables.release(slot.0 as usize, self));
        let mut pages: Vec<_> = unheld.map(|page| PoolPage(page as u32)).collect();
        pages.sort_unstable();
        for run in pages.chunk_by(|a, b| a.0 + 1 == b.0) {
            backing.discard(run[0], run.len());
            run.iter().for_each(|&page| self.free.push(page));
        }
    }

    pub(super) fn release_all(&self, member: MemberId, backing: &Backing) {
        const AT_ONCE: u32 = 1 << 16;
        let extent = self.extents[member.0].load(Ordering::Acquire);
        for first in (0..extent).step_by(AT_ONCE as usize) {
            self.release(member, (first..extent.min(first + AT_ONCE)).map(Slot), backing);
        }
    }

    pub(super) fn share(&self, parent: MemberId, child: MemberId) {
        let extent = self.extents[parent.0].load(Ordering::Acquire);
        self.extents[child.0].store(extent, Ordering::Release);
        self.tables(parent).share_with(&self.tables(child), extent as usize, self);
    }
}
