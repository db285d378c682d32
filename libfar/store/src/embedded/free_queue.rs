//! The free page queue: first in, first out, and lock-free across processes.
//!
//! It is Michael and Scott's queue with the pages themselves as nodes, so it takes memory only for
//! pages that have been freed. A dequeue yields the old dummy node, and so one page always waits.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use far_sys::mapping::Mapping;
use far_sys::sparse::SparseArray;

/// A page of the pool, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PoolPage(pub u32);

/// Every word is a page number, or zero, under a count of changes that defeats ABA.
pub(super) struct FreeQueue {
    /// The head, the tail, and the highest page handed out so far.
    ends: Arc<Mapping<[AtomicU64; 3]>>,
    links: SparseArray<AtomicU64>,
}

fn page_of(word: u64) -> u32 {
    word as u32
}

fn successor(word: u64, page: u32) -> u64 {
    (word | u64::from(u32::MAX)).wrapping_add(1) | u64::from(page)
}

fn swing(cell: &AtomicU64, from: u64, page: u32) -> bool {
    cell.compare_exchange(from, successor(from, page), SeqCst, SeqCst).is_ok()
}

impl FreeQueue {
    /// An empty queue. It can have two pages fewer out at once than there are `links`.
    pub(super) fn new(links: SparseArray<AtomicU64>) -> Result<Self, Errno> {
        let queue = Self { ends: Arc::new(Mapping::shared(1)?), links };
        queue.ends[0].iter().for_each(|end| end.store(1, SeqCst));
        Ok(queue)
    }

    /// The same queue, through another mapping of its links.
    pub(super) fn with_links(&self, links: SparseArray<AtomicU64>) -> Self {
        Self { ends: self.ends.clone(), links }
    }

    /// One past the highest page that has been handed out.
    pub(super) fn extent(&self) -> usize {
        self.ends[0][2].load(SeqCst) as usize + 1
    }

    pub(super) fn pop(&self) -> Option<PoolPage> {
        let [head, tail, highest] = &self.ends[0];
        loop {
            let (first, last) = (head.load(SeqCst), tail.load(SeqCst));
            let next = page_of(self.links.at(page_of(first) as usize).load(SeqCst));
            if first != head.load(SeqCst) {
                continue;
            }
            if next == 0 {
                let fresh = |page| (page + 1 < self.links.capacity() as u64).then_some(page + 1);
                let previous = highest.fetch_update(SeqCst, SeqCst, fresh).ok()?;
                return Some(PoolPage(previous as u32 + 1));
            }
            if page_of(first) == page_of(last) {
                swing(tail, last, next);
            } else if swing(head, first, next) {
                return Some(PoolPage(page_of(first)));
            }
        }
    }

    pub(super) fn push(&self, PoolPage(page): PoolPage) {
        let [_, tail, _] = &self.ends[0];
        let own = self.links.at(page as usize);
        own.store(successor(own.load(SeqCst), 0), SeqCst);
        loop {
            let last = tail.load(SeqCst);
            let link = self.links.at(page_of(last) as usize);
            let next = link.load(SeqCst);
            if last != tail.load(SeqCst) {
                continue;
            }
            if page_of(next) != 0 {
                swing(tail, last, page_of(next));
            } else if swing(link, next, page) {
                swing(tail, last, page);
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;

    #[test]
    fn freed_pages_come_back_in_order() {
        let queue = FreeQueue::new(SparseArray::private(3 + 2).unwrap()).unwrap();
        let drain = || Vec::from_iter(std::iter::from_fn(|| queue.pop()).map(|page| page.0));
        assert_eq!(drain(), [2, 3, 4]);
        [4, 2, 3].into_iter().for_each(|page| queue.push(PoolPage(page)));
        assert_eq!(drain(), [1, 4, 2]);
    }

    #[test]
    fn racing_threads_never_share_or_lose_a_page() {
        let queue = FreeQueue::new(SparseArray::private(6 + 2).unwrap()).unwrap();
        let taken: [AtomicBool; 8] = Default::default();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for page in (0..200_000).filter_map(|_| queue.pop()) {
                        assert!(!taken[page.0 as usize].swap(true, SeqCst));
                        taken[page.0 as usize].store(false, SeqCst);
                        queue.push(page);
                    }
                });
            }
        });
        assert_eq!(std::iter::from_fn(|| queue.pop()).count(), 6);
    }
}
