//! Arrays in mappings of their own. They start as zeros, and cost RAM only where touched.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use nix::errno::Errno;

use crate::addr::{PAGE_SIZE, Page, Run};
use crate::mm::{self, Hint};
use crate::zones;

/// A type for which any bytes, zeros included, are a value.
///
/// # Safety
/// Every bit pattern must be valid, and the alignment must be at most a page.
pub unsafe trait Plain {}
// SAFETY: an integer.
unsafe impl Plain for u8 {}
// SAFETY: an integer.
unsafe impl Plain for AtomicU8 {}
// SAFETY: an integer.
unsafe impl Plain for AtomicU32 {}
// SAFETY: an integer.
unsafe impl Plain for AtomicU64 {}
// SAFETY: bytes, aligned to a page.
unsafe impl Plain for Page {}
// SAFETY: an array has no bytes but those of its elements.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {}

/// An owned, mapped array. It stays out of core dumps, which would otherwise walk all of it.
pub struct Mapping<T> {
    run: Run,
    len: usize,
    elements: PhantomData<T>,
}

impl<T: Plain> Mapping<T> {
    /// `len` zeroed elements, of which a forked child gets a copy.
    pub fn private(len: usize) -> Result<Self, Errno> {
        let mapping = Self::anonymous(len, mm::ANONYMOUS)?;
        // A huge page would make a sparse array dense. Kernels without them refuse the hint.
        let _ = mm::hint(mapping.run, Hint::NoHugePages);
        Ok(mapping)
    }

    /// `len` zeroed elements that forked children share. Use atomic elements.
    pub fn shared(len: usize) -> Result<Self, Errno> {
        Self::anonymous(len, libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE)
    }

    /// The first `len` elements of a file, shared with all who map it.
    ///
    /// # Safety
    /// Elements that are used must lie within the file, and unless they are atomic, nobody else
    /// may change one while it is borrowed.
    pub unsafe fn of_file(file: BorrowedFd<'_>, len: usize) -> Result<Self, Errno> {
        // SAFETY: the caller's.
        unsafe { Self::of_file_at(file, 0, len) }
    }

    /// The same, from a page-aligned `offset` on.
    ///
    /// # Safety
    /// As for [`Mapping::of_file`].
    pub unsafe fn of_file_at(
        file: BorrowedFd<'_>,
        offset: usize,
        len: usize,
    ) -> Result<Self, Errno> {
        // SAFETY: the mapping is not fixed, so it replaces nothing.
        Self::new(len, |place| unsafe { mm::map_file(place, 0, file, offset) })
    }

    fn anonymous(len: usize, flags: i32) -> Result<Self, Errno> {
        // SAFETY: the mapping is not fixed, so it replaces nothing.
        Self::new(len, |place| unsafe { mm::map(place, mm::READ_WRITE, flags, -1) })
    }

    fn new(len: usize, map: impl FnOnce(Run) -> Result<Run, Errno>) -> Result<Self, Errno> {
        let bytes = len.checked_mul(size_of::<T>()).ok_or(Errno::ENOMEM)?;
        let run = map(zones::place_for_buffer(bytes.div_ceil(PAGE_SIZE).max(1)))?;
        let mapping = Self { run, len, elements: PhantomData };
        mm::hint(run, Hint::DontDump)?;
        Ok(mapping)
    }

    /// The pages that hold the array.
    pub fn run(&self) -> Run {
        self.run
    }
}

impl<T: Plain> Deref for Mapping<T> {
    type Target = [T];
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping holds `len` elements, and any bytes are a `T`.
        unsafe { std::slice::from_raw_parts(self.run.address() as *const T, self.len) }
    }
}

impl<T: Plain> DerefMut for Mapping<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.run.address() as *mut T, self.len) }
    }
}

impl<T> Drop for Mapping<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no borrow of it is left.
        let _ = unsafe { mm::unmap(self.run) };
    }
}
