//! The kernel's mapping calls, on runs of pages.

use nix::errno::Errno;

use super::raw::syscall;
use crate::addr::{PageNo, Run};

/// Readable and writable.
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
/// Private zeroed memory that the kernel does not count against its commit limit.
pub const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// `mmap` at offset 0.
///
/// # Safety
/// With `MAP_FIXED`, nothing in use may lie in `at`.
pub unsafe fn map(at: Run, protection: i32, flags: i32, fd: i32) -> Result<Run, Errno> {
    let args = [at.address(), at.bytes(), protection as usize, flags as usize, fd as usize];
    // SAFETY: the caller vouches for what a fixed mapping replaces.
    let address = unsafe { syscall(libc::SYS_mmap, args) }?;
    Ok(Run::new(PageNo::containing(address), at.len()))
}

/// `munmap`.
///
/// # Safety
/// Nothing may use `run` afterwards.
pub unsafe fn unmap(run: Run) -> Result<(), Errno> {
    // SAFETY: the caller gives the pages up.
    unsafe { syscall(libc::SYS_munmap, [run.address(), run.bytes()]) }.map(drop)
}

/// `madvise`.
///
/// # Safety
/// If the advice discards pages, their contents must be dead or kept elsewhere.
pub unsafe fn advise(run: Run, advice: i32) -> Result<(), Errno> {
    // SAFETY: the caller vouches for the contents.
    unsafe { syscall(libc::SYS_madvise, [run.address(), run.bytes(), advice as usize]) }.map(drop)
}

/// Advice that never changes what a page reads as in this process.
#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Hint {
    /// Leave out of core dumps.
    DontDump = libc::MADV_DONTDUMP,
    /// Leave out of children.
    DontFork = libc::MADV_DONTFORK,
    /// Undo [`Hint::DontFork`].
    DoFork = libc::MADV_DOFORK,
    /// Reads as zeros in children.
    WipeOnFork = libc::MADV_WIPEONFORK,
    /// Use 4 KiB pages only.
    NoHugePages = libc::MADV_NOHUGEPAGE,
    /// Fault in as if read.
    PopulateRead = libc::MADV_POPULATE_READ,
    /// Fault in as if written.
    PopulateWrite = libc::MADV_POPULATE_WRITE,
}

/// `madvise` with harmless advice.
pub fn hint(run: Run, hint: Hint) -> Result<(), Errno> {
    // SAFETY: no hint discards anything.
    unsafe { advise(run, hint as i32) }
}

/// Makes `run` plain memory again: readable, writable and not locked.
pub fn reset(run: Run) -> Result<(), Errno> {
    // SAFETY: granting access invalidates no reference.
    unsafe { syscall(libc::SYS_mprotect, [run.address(), run.bytes(), READ_WRITE as usize]) }?;
    unlock(run)
}

/// `munlock`.
pub fn unlock(run: Run) -> Result<(), Errno> {
    // SAFETY: touches no memory.
    unsafe { syscall(libc::SYS_munlock, [run.address(), run.bytes()]) }.map(drop)
}

/// `mincore`: sets the low bit of one byte for each page of `run` that is in RAM.
pub fn in_core(run: Run, flags: &mut [u8]) -> Result<(), Errno> {
    let flags = flags[..run.len()].as_mut_ptr() as usize;
    // SAFETY: the kernel writes one byte a page, and there is room for that many.
    unsafe { syscall(libc::SYS_mincore, [run.address(), run.bytes(), flags]) }.map(drop)
}
