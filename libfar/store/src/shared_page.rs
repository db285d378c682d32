//! A page of a pool that other threads and processes can reach too.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use far_sys::addr::{PAGE_SIZE, Page};
use far_sys::mapping::Plain;

/// The words of one page. Whole pages move by plain copies, which are many times faster than
/// atomic ones, and so need the caller's word that nothing else is at work on the page.
#[repr(C, align(4096))]
pub struct SharedPage(pub [AtomicU64; PAGE_SIZE / 8]);

// SAFETY: integers, aligned to a page.
unsafe impl Plain for SharedPage {}

impl SharedPage {
    /// The words of adjacent pages.
    pub fn words(pages: &[Self]) -> &[AtomicU64] {
        // SAFETY: a page is its words, with no padding.
        unsafe { std::slice::from_raw_parts(pages.as_ptr().cast(), size_of_val(pages) / 8) }
    }

    /// Adjacent pages as plain bytes.
    ///
    /// # Safety
    /// Nobody may write to them while the result is borrowed.
    pub unsafe fn lend(pages: &[Self]) -> &[Page] {
        // SAFETY: the layouts agree, and the caller rules out writers.
        unsafe { std::slice::from_raw_parts(pages.as_ptr().cast(), pages.len()) }
    }

    /// Overwrites the page.
    ///
    /// # Safety
    /// Nobody else may use the page meanwhile.
    pub unsafe fn fill(&self, contents: &[u8; PAGE_SIZE]) {
        let bytes = self.0.as_ptr().cast_mut().cast();
        // SAFETY: atomics may be written through a shared borrow, and the caller rules out races.
        unsafe { std::ptr::copy_nonoverlapping(contents.as_ptr(), bytes, PAGE_SIZE) };
    }
}

/// Atomically changes a word and returns what it was. A word that stays the same is not written.
#[inline]
pub fn update(word: &AtomicU64, change: impl Fn(u64) -> u64) -> u64 {
    let changed = |old| Some(change(old)).filter(|&new| new != old);
    word.fetch_update(SeqCst, SeqCst, changed).unwrap_or_else(|old| old)
}
