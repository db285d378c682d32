//! Buffers that must stay resident during a system call, where the kernel cannot wait for us.
//!
//! Nothing here takes a lock or has a destructor: a signal handler may make a system call, and a
//! thread may be cancelled at any instruction of one.

use far_sys::addr::{PageNo, Run};
use far_sys::mapping::Mapping;
use nix::errno::Errno;

use super::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use super::sync::atomic::{AtomicU64, AtomicUsize};

/// Tests have few, so that their threads meet.
const SLOTS: usize = if cfg!(test) { 16 } else { 1 << 16 };
/// A search for a free slot starts at one of this many, so that threads rarely share a cache line.
const START_BITS: u32 = if cfg!(test) { 1 } else { 8 };
/// A list that has this many holds widens its last instead of taking another slot.
const LONGEST_LIST: usize = 4096;
/// A run is one word, with its length in the low bits.
const LENGTH_BITS: u32 = 29;

/// The run, or zero if the slot is free; the frame and the thread of its [`Owner`]; and one more
/// than the index of the previous slot of its list.
type Slot = [AtomicU64; 4];
const RUN: usize = 0;
const FRAME: usize = 1;
const THREAD: usize = 2;
const PREVIOUS: usize = 3;

pub(crate) struct Holds {
    slots: Mapping<Slot>,
    high_water: AtomicUsize,
}

/// The call that some holds are for. One that is left by `longjmp`, cancellation, or `exec` after
/// `vfork` never releases them. They end with the thread, or when another call has the same frame.
#[derive(Clone, Copy, Default)]
pub struct Owner {
    /// An address in its stack frame. Zero stands for holds that outlive their call.
    pub frame: usize,
    /// Tells its thread from all others.
    pub thread: usize,
}

/// The holds of one call.
#[derive(Default)]
pub struct HoldList {
    owner: Owner,
    /// One more than the index of the newest slot.
    last: usize,
    length: usize,
}

impl HoldList {
    /// No holds yet.
    pub const fn new(owner: Owner) -> Self {
        Self { owner, last: 0, length: 0 }
    }
}

fn pack(run: Run) -> u64 {
    (run.start.0 << LENGTH_BITS | run.len().min((1 << LENGTH_BITS) - 1)) as u64
}

fn unpack(word: u64) -> Run {
    Run::new(PageNo(word as usize >> LENGTH_BITS), word as usize & ((1 << LENGTH_BITS) - 1))
}

impl Holds {
    pub(crate) fn new() -> Result<Self, Errno> {
        Ok(Self { slots: Mapping::private(SLOTS)?, high_water: AtomicUsize::new(2 << START_BITS) })
    }

    /// Keeps those pages of `run` in RAM that are there now or come in later. The caller checks the
    /// pages afterwards, and the evictor checks the holds after claiming, so one sees the other.
    #[inline]
    pub(crate) fn add(&self, list: &mut HoldList, run: Run) {
        const GOLDEN_RATIO: usize = 0x9e37_79b9_7f4a_7c15;
        let first = 2 * (list.owner.frame.wrapping_mul(GOLDEN_RATIO) >> (64 - START_BITS));
        if list.last != 0 || !self.take(first, list, run) {
            self.add_elsewhere(first, list, run);
        }
    }

    #[inline]
    fn take(&self, index: usize, list: &mut HoldList, run: Run) -> bool {
        let slot = &self.slots[index];
        let taken = slot[RUN].load(Relaxed) == 0
            && slot[RUN].compare_exchange(0, pack(run), SeqCst, Relaxed).is_ok();
        if taken {
            slot[FRAME].store(list.owner.frame as u64, Relaxed);
            slot[THREAD].store(list.owner.thread as u64, Relaxed);
            slot[PREVIOUS].store(list.last as u64, Relaxed);
            (list.last, list.length) = (index + 1, list.length + 1);
        }
        taken
    }

    #[inline(never)]
    fn add_elsewhere(&self, first: usize, list: &mut HoldList, run: Run) {
        let newest = list.last.checked_sub(1).map(|index| &self.slots[index][RUN]);
        let held = newest.map(|word| unpack(word.load(Relaxed)));
        let adjoins = held.is_some_and(|held| run.start <= held.end && held.start <= run.end);
        if !adjoins && list.length < LONGEST_LIST {
            let Owner { frame, .. } = list.owner;
            for index in (if list.last == 0 { first } else { list.last }..SLOTS).chain(0..first) {
                if list.last == 0
                    && frame != 0
                    && self.slots[index][FRAME].load(Relaxed) == frame as u64
                {
                    self.abandon(FRAME, frame);
                }
                if index >= self.high_water.load(SeqCst) {
                    self.high_water.fetch_max(index + 1, SeqCst);
                }
                if self.take(index, list, run) {
                    return;
                }
            }
        }
        match newest.zip(held) {
            Some((word, held)) if held.hull(run) != held => {
                word.store(pack(held.hull(run)), SeqCst)
            }
            Some(_) => {}
            None => {
                far_sys::diag::fatal("more than 65,536 far buffers are in system calls at once")
            }
        }
    }

    /// Ends the holds of a list.
    #[inline]
    pub(crate) fn release(&self, list: &mut HoldList) {
        while let Some(index) = list.last.checked_sub(1) {
            let slot = &self.slots[index];
            list.last = slot[PREVIOUS].load(Relaxed) as usize;
            slot[FRAME].store(0, Relaxed);
            slot[THREAD].store(0, Relaxed);
            slot[RUN].store(0, Release);
        }
        list.length = 0;
    }

    /// Ends whatever holds an exiting thread has left.
    pub(crate) fn release_thread(&self, thread: usize) {
        self.abandon(THREAD, thread);
    }

    fn abandon(&self, field: usize, value: usize) {
        for slot in self.in_use().filter(|slot| slot[field].load(Relaxed) == value as u64) {
            // Its thread and the next user of its frame may both get here.
            if slot[FRAME].swap(0, SeqCst) != 0 {
                slot[THREAD].store(0, Relaxed);
                slot[RUN].store(0, Release);
            }
        }
    }

    fn in_use(&self) -> impl Iterator<Item = &Slot> {
        self.slots[..self.high_water.load(SeqCst)].iter()
    }

    /// What is held now.
    pub(crate) fn current(&self) -> Vec<Run> {
        let words = self.in_use().map(|slot| slot[RUN].load(SeqCst));
        words.filter(|&word| word != 0).map(unpack).collect()
    }
}
