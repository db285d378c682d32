//! What each slot holds, by its fingerprint, so that a writable page which has not changed is not
//! stored again. Pages can then be mapped writable without knowing whether they will be written.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use far_encryption::fingerprint::{Key, fingerprint};
use far_store::Slot;
use far_sys::addr::Page;
use far_sys::raw;
use far_sys::sparse::SparseArray;

/// The fingerprint of contents that are not known. It matches nothing.
pub(super) const UNKNOWN: u128 = 0;

/// Only whoever evicts a page reads and changes that of its slot.
pub(super) struct Fingerprints {
    key: Key,
    /// Two words for each slot.
    words: Option<SparseArray<AtomicU64>>,
    in_use: AtomicBool,
}

fn place(slot: Slot) -> std::ops::Range<usize> {
    2 * slot.0 as usize..2 * slot.0 as usize + 2
}

impl Fingerprints {
    /// Without a key or a table, they are never in use.
    pub(super) fn new(slots: u32) -> Self {
        let (key, words) = (raw::random(), SparseArray::private(2 * slots as usize).ok());
        let in_use = (key.is_ok() && words.is_some()).into();
        Self { key: key.unwrap_or_default(), words, in_use }
    }

    /// A forked child's copy.
    #[cfg(test)]
    pub(super) fn at_fork(&self, slots: u32, used: u32) -> Self {
        let copy = Self { key: self.key, in_use: self.are_in_use().into(), ..Self::new(slots) };
        (0..used).map(Slot).for_each(|slot| copy.set(slot, self.get(slot)));
        copy
    }

    pub(super) fn are_in_use(&self) -> bool {
        self.in_use.load(SeqCst)
    }

    /// For good, and in forked children too.
    pub(super) fn stop_using(&self) {
        self.in_use.store(false, SeqCst);
    }

    pub(super) fn of(&self, page: &Page, next: Option<&Page>) -> u128 {
        if self.are_in_use() { fingerprint(&self.key, page, next) } else { UNKNOWN }
    }

    pub(super) fn matches(&self, slot: Slot, fingerprint: u128) -> bool {
        fingerprint != UNKNOWN && self.get(slot) == fingerprint
    }

    fn get(&self, slot: Slot) -> u128 {
        let word = |index| Some(self.words.as_ref()?.get(index)?.load(Relaxed));
        place(slot).fold(0, |all, index| all << 64 | u128::from(word(index).unwrap_or(0)))
    }

    pub(super) fn set(&self, slot: Slot, fingerprint: u128) {
        let words = self.words.as_ref().filter(|_| self.are_in_use());
        match words.map(|words| words.reserve(place(slot))) {
            Some(Ok([high, low])) => {
                high.store((fingerprint >> 64) as u64, Relaxed);
                low.store(fingerprint as u64, Relaxed);
            }
            _ => self.stop_using(),
        }
    }
}
