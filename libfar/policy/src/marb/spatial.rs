//! The spatial predictor: fetches the rest of a block along with a miss, while the neighbours of a
//! miss tend to be missed later. They do in a hash table or the source of a gather that comes back
//! into use, and where an allocator has given a block to objects of one kind.
//!
//! That pays only if the neighbours are needed sooner than the pages that must leave for them, so
//! both rates are measured. Under uniform access they are equal, however much of the memory is local.

use std::collections::VecDeque;

use far_sys::addr::{PageNo, Run};

use super::evictor::Evictor;
use super::miss_rate::MissRate;
use crate::{Memory, Place, Prefetch};

/// 64 KiB, which is what allocators commonly give to one size of object.
const BLOCK_PAGES: usize = 16;
/// Neighbours must be missed this many times as often as victims are.
const RATIO: f64 = 2.0;
/// Their rate is taken to be this many standard errors less than it was measured.
const DOUBT: f64 = 2.0;
/// Neighbours are watched from this many misses later. A sweep that skips pages has then moved on.
const DELAY: usize = 16;
/// One miss in this many fetches nothing, so that there are neighbours left to watch.
const CONTROL: usize = 8;

#[derive(Default)]
pub(super) struct Spatial {
    victims: MissRate,
    neighbours: MissRate,
    /// The last misses, oldest first.
    recent: VecDeque<PageNo>,
    misses: usize,
}

fn far_neighbours(page: PageNo, memory: &dyn Memory) -> Vec<PageNo> {
    let block = Run::new(PageNo(page.0 / BLOCK_PAGES * BLOCK_PAGES), BLOCK_PAGES);
    block.pages().filter(|&it| it != page && memory.place(it) == Place::Far).collect()
}

impl Spatial {
    pub(super) fn note_victims(&mut self, pages: &[PageNo], memory: &dyn Memory) {
        self.victims.watch(pages, memory.capacity());
    }

    /// Learns of a miss that nothing foresaw.
    pub(super) fn note_miss(
        &mut self,
        page: PageNo,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        self.misses += 1;
        self.victims.note_miss(page);
        self.neighbours.note_miss(page);
        self.recent.push_back(page);
        for earlier in self.recent.drain(..self.recent.len().saturating_sub(DELAY)) {
            self.neighbours.watch(&far_neighbours(earlier, memory), memory.capacity());
        }
        // A page that is missed less often than this would leave again before its use.
        let price = self.victims.estimate(0.0).max(1.0 / memory.capacity() as f64);
        if self.neighbours.estimate(DOUBT) >= RATIO * price && !self.misses.is_multiple_of(CONTROL)
        {
            self.fetch(&far_neighbours(page, memory), evictor, memory);
        }
    }

    fn fetch(&mut self, pages: &[PageNo], evictor: &mut Evictor, memory: &mut dyn Memory) {
        for &page in pages {
            self.victims.forget(page);
            self.neighbours.forget(page);
            evictor.adopt(page);
        }
        evictor.prefetches += pages.len() as u64;
        // Their use cannot be seen, so they are taken to fare as the watched ones did.
        memory.count_hits((pages.len() as f64 * self.neighbours.share_back()).round() as usize);
        // Writes in no order would fault a page at a time.
        memory.prefetch(Prefetch { pages, tripwires: &[], for_writing: true });
    }
}
