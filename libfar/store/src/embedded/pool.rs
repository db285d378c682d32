//! One member's view of the bookkeeping that all share: free queue, translation tables, holder counts.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use far_sys::mapping::Mapping;
use far_sys::sparse::SparseArray;
use nix::errno::Errno;

use super::backing::Backing;
use super::free_queue::{FreeQueue, PoolPage};
use super::members::{MemberId, Members};
use super::tables::TableFile;
use crate::snapshot::{Holders, TableEntry, Tables};
use crate::{Slot, SwapAddr};

pub(super) struct Pool {
    pub me: MemberId,
    pub members: Arc<Members>,
    pub file: TableFile,
    free: FreeQueue,
    /// This member's live and frozen table. Both are mapped as far as its extent.
    tables: [SparseArray<AtomicU32>; 2],
    /// For each member, one past the highest slot that it has mapped.
    extents: Arc<Mapping<AtomicU32>>,
    holders: SparseArray<AtomicU32>,
}

impl Holders for Pool {
    fn holders(&self, page: u64) -> &AtomicU32 {
        self.holders.at(page as usize)
    }
}

impl Pool {
    pub(super) fn new(pages: usize, share: usize) -> io::Result<Self> {
        let file = TableFile::create(pages, share)?;
        let members = Arc::new(Members::new(file.members)?);
        let me = members.reserve().expect("a new pool has no members");
        let (free, extents) =
            (FreeQueue::new(file.links()?)?, Arc::new(Mapping::shared(file.members)?));
        Ok(Self {
            me,
            members,
            free,
            tables: file.own(me)?,
            extents,
            holders: file.holders()?,
            file,
        })
    }

    /// The view of a forked child, which has its own descriptor of the file of tables.
    pub(super) fn for_child(&self, me: MemberId, file: File) -> Result<Self, Errno> {
        let (file, members, extents) =
            (self.file.with_file(file), self.members.clone(), self.extents.clone());
        let free = self.free.with_links(file.links()?);
        let pool = Self {
            me,
            members,
            free,
            tables: file.own(me)?,
            extents,
            holders: file.holders()?,
            file,
        };
        pool.own_tables(pool.extent(me))?;
        Ok(pool)
    }

    fn extent(&self, member: MemberId) -> usize {
        self.extents[member.0].load(Ordering::Acquire) as usize
    }

    /// One past the highest page that any member has had.
    pub(super) fn page_extent(&self) -> usize {
        self.free.extent()
    }

    fn own_tables(&self, slots: usize) -> Result<Tables<'_, AtomicU32>, Errno> {
        let [live, frozen] = &self.tables;
        Ok(Tables { live: live.reserve(0..slots)?, frozen: frozen.reserve(0..slots)? })
    }

    pub(super) fn translate(&self, at: SwapAddr) -> Option<PoolPage> {
        let page = self.tables[usize::from(at.frozen)].get(at.slot.0 as usize)?.page();
        (page != 0).then_some(PoolPage(page as u32))
    }

    /// Takes a free page for an unmapped slot.
    pub(super) fn allocate(&self, slot: Slot) -> Option<PoolPage> {
        let index = slot.0 as usize;
        if self.tables.iter().any(|table| table.get(index).is_none()) {
            self.own_tables(index + 1).ok()?;
        }
        let page = self.free.pop()?;
        self.extents[self.me.0].fetch_max(slot.0 + 1, Ordering::AcqRel);
        self.tables[0].at(index).set(page.0.into());
        Some(page)
    }

    /// Unmaps slots of this member's, and frees the pages that nobody else holds.
    pub(super) fn release(&self, slots: impl Iterator<Item = Slot>, backing: &Backing) {
        let release = |Slot(slot)| {
            let [live, frozen] = self
                .tables
                .each_ref()
                .map(|table| table.get(slot as usize).map(std::slice::from_ref));
            Tables { live: live?, frozen: frozen? }.release(0, self)
        };
        self.free(slots.filter_map(release), backing);
    }

    fn free(&self, pages: impl Iterator<Item = u64>, backing: &Backing) {
        let mut pages = Vec::from_iter(pages.map(|page| PoolPage(page as u32)));
        pages.sort_unstable();
        for run in pages.chunk_by(|a, b| a.0 + 1 == b.0) {
            backing.discard(run[0], run.len());
            run.iter().for_each(|&page| self.free.push(page));
        }
    }

    /// Unmaps every slot of a member that has died.
    pub(super) fn release_all(&self, member: MemberId, backing: &Backing) -> Result<(), Errno> {
        const AT_ONCE: usize = 1 << 16;
        let extent = self.extent(member);
        let [live, frozen] = &self.file.borrow(member, extent)?;
        let tables = Tables { live, frozen };
        for first in (0..extent).step_by(AT_ONCE) {
            let slots = first..extent.min(first + AT_ONCE);
            self.free(slots.filter_map(|slot| tables.release(slot, self)), backing);
        }
        Ok(())
    }

    /// Freezes this member's slots, and gives `child` a copy. On failure nothing has been frozen.
    pub(super) fn share(&self, child: MemberId) -> Result<(), Errno> {
        let extent = self.extent(self.me);
        let (own, [live, frozen]) = (self.own_tables(extent)?, &self.file.borrow(child, extent)?);
        self.extents[child.0].store(extent as u32, Ordering::Release);
        own.share_with(&Tables { live, frozen }, extent, self);
        Ok(())
    }
}
