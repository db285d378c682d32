//! Fork snapshots, for any store that has translation tables.
//!
//! Each client has a live table and a frozen one. A page is free, or in exactly one live table, or
//! in as many frozen tables as its count of holders says. Nobody writes to a frozen page, and the
//! last holder to let go frees it. The tables stay flat however deep the forks go.
//!
//! The steps are ordered so that a process killed between any two can leak a page but never free
//! one that another holds.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// An entry of a translation table: a page of the store, or zero.
pub trait TableEntry {
    /// The page, or zero.
    fn page(&self) -> u64;
    /// Maps `page`, or unmaps if it is zero.
    fn set(&self, page: u64);
}

impl TableEntry for AtomicU32 {
    fn page(&self) -> u64 {
        self.load(Ordering::Acquire).into()
    }
    fn set(&self, page: u64) {
        self.store(page as u32, Ordering::Release);
    }
}

impl TableEntry for AtomicU64 {
    fn page(&self) -> u64 {
        self.load(Ordering::Acquire)
    }
    fn set(&self, page: u64) {
        self.store(page, Ordering::Release);
    }
}

/// Finds the count of frozen tables that hold a page. It is zero for any other page.
pub trait Holders {
    /// The count for `page`.
    fn holders(&self, page: u64) -> &AtomicU32;
}

/// One client's tables. Only one thread at a time may change a given slot.
pub struct Tables<'a, E> {
    /// Pages that are the client's alone.
    pub live: &'a [E],
    /// Pages that were mapped at a fork.
    pub frozen: &'a [E],
}

impl<E: TableEntry> Tables<'_, E> {
    /// Freezes the first `slots` slots and copies them into `child`, whose tables are empty.
    pub fn share_with(&self, child: &Self, slots: usize, pool: &impl Holders) {
        for slot in 0..slots {
            if let Some(page) = take(&self.live[slot]) {
                pool.holders(page).store(2, Ordering::Release);
                self.frozen[slot].set(page);
                child.frozen[slot].set(page);
            } else if let page @ 1.. = self.frozen[slot].page() {
                pool.holders(page).fetch_add(1, Ordering::AcqRel);
                child.frozen[slot].set(page);
            }
        }
    }

    /// Unmaps a slot from whichever table has it. Returns its page if that is now to be freed.
    pub fn release(&self, slot: usize, pool: &impl Holders) -> Option<u64> {
        take(&self.live[slot]).or_else(|| self.release_frozen(slot, pool))
    }

    /// Unmaps a frozen slot. Returns its page if this was the last holder.
    pub fn release_frozen(&self, slot: usize, pool: &impl Holders) -> Option<u64> {
        take(&self.frozen[slot])
            .filter(|&page| pool.holders(page).fetch_sub(1, Ordering::AcqRel) == 1)
    }
}

fn take(entry: &impl TableEntry) -> Option<u64> {
    Some(entry.page()).filter(|&page| page != 0).inspect(|_| entry.set(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOTS: usize = 8;
    const PAGES: usize = 64;

    impl Holders for [AtomicU32; PAGES] {
        fn holders(&self, page: u64) -> &AtomicU32 {
            &self[page as usize]
        }
    }

    #[test]
    fn a_page_is_free_exactly_when_no_table_holds_it() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let entries: [[[AtomicU32; SLOTS]; 2]; 4] = Default::default();
            let clients = entries.each_ref().map(|[live, frozen]| Tables { live, frozen });
            let pool = [const { AtomicU32::new(0) }; PAGES];
            let mut free: Vec<u64> = (1..PAGES as u64).collect();
            for _ in 0..200 {
                let (one, other, slot) = (rng.usize(..4), rng.usize(..4), rng.usize(..SLOTS));
                if one != other && rng.u8(..8) == 0 {
                    free.extend((0..SLOTS).filter_map(|slot| clients[other].release(slot, &pool)));
                    clients[one].share_with(&clients[other], SLOTS, &pool);
                } else {
                    free.extend(clients[one].release(slot, &pool));
                    if rng.bool() {
                        clients[one].live[slot].set(free.pop().unwrap());
                    }
                }
                for page in 1..PAGES as u64 {
                    let count = |table: usize| {
                        entries.iter().flat_map(|e| &e[table]).filter(|e| e.page() == page).count()
                    };
                    let free = free.iter().filter(|&&free| free == page).count();
                    assert_eq!(free + count(0) + count(1).min(1), 1, "seed {seed}");
                    assert_eq!(pool.holders(page).page(), count(1) as u64, "seed {seed}");
                }
            }
        }
    }
}
