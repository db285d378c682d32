//! The processor's caches.

use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};

const LINE: usize = 64;

/// Starts to bring `bytes` into the second-level cache.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    for line in bytes.chunks(LINE) {
        // SAFETY: a prefetch changes nothing and never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(line.as_ptr().cast()) }
    }
}
