//! `madvise` and memory locking. `mprotect` needs nothing of us: the evictor copes with whatever
//! the kernel refuses.

use nix::errno::Errno;

use super::Space;
use super::areas::Area;
use crate::pager::Fence;
use far_sys::addr::{PAGE_SIZE, Run};
use far_sys::mm;
use far_sys::raw::syscall;

const MADV_GUARD_INSTALL: i32 = 102;

impl Space {
    /// Whether `madvise` must come to [`Space::madvise`]. Any other advice can go to the kernel,
    /// and some has to, since it faults.
    pub fn minds_advice(advice: i32) -> bool {
        matches!(
            advice,
            libc::MADV_DONTNEED
                | libc::MADV_DONTNEED_LOCKED
                | libc::MADV_FREE
                | libc::MADV_DONTFORK
                | libc::MADV_DOFORK
                | libc::MADV_WIPEONFORK
                | libc::MADV_KEEPONFORK
                | libc::MADV_DODUMP
                | libc::MADV_HUGEPAGE
                | libc::MADV_COLLAPSE
                | libc::MADV_MERGEABLE
                | MADV_GUARD_INSTALL
        )
    }

    /// `madvise`, for advice that we mind.
    ///
    /// # Safety
    /// As for `madvise`.
    pub unsafe fn madvise(
        &mut self,
        address: usize,
        bytes: usize,
        advice: i32,
    ) -> Result<usize, Errno> {
        let mut rest = Run::covering(address, bytes);
        let parts = self.areas.within(rest);
        if parts.is_empty() || !address.is_multiple_of(PAGE_SIZE) || rest.bytes() < bytes {
            // SAFETY: the caller's.
            return unsafe { syscall(libc::SYS_madvise, [address, bytes, advice as usize]) };
        }
        // Like the kernel, go on past a hole but stop at any other error.
        let mut outcome = Ok(0);
        let mut note = |result: Result<(), Errno>| match result {
            Err(Errno::ENOMEM) => {
                outcome = Err(Errno::ENOMEM);
                Ok(())
            }
            result => result,
        };
        for (part, area) in parts {
            // SAFETY: the caller's, for both.
            unsafe {
                note(mm::advise(Run { end: part.start, ..rest }, advice))?;
                note(self.advise_area(part, area, advice))?;
            }
            rest.start = part.end;
        }
        // SAFETY: the caller's.
        note(unsafe { mm::advise(rest, advice) })?;
        outcome
    }

    unsafe fn advise_area(&mut self, run: Run, mut area: Area, advice: i32) -> Result<(), Errno> {
        // SAFETY: the caller's. `MADV_FREE` allows the pages to be discarded at once.
        unsafe {
            match (self.pager().filter(|_| area.far), advice) {
                (Some(pager), libc::MADV_DONTNEED | libc::MADV_FREE) => {
                    discard(&pager.fence(run), run, libc::MADV_DONTNEED)?;
                }
                (Some(pager), libc::MADV_DONTNEED_LOCKED) => {
                    discard(&pager.fence(run), run, advice)?
                }
                // Mapping a page would remove its guard. Callers know this answer from older kernels.
                (Some(_), MADV_GUARD_INSTALL) => return Err(Errno::EINVAL),
                (None, _) | (_, libc::MADV_WIPEONFORK | libc::MADV_KEEPONFORK) => {
                    mm::advise(run, advice)?
                }
                // The rest would undo what paging needs.
                _ => {}
            }
        }
        match advice {
            libc::MADV_DONTFORK | libc::MADV_DOFORK => {
                area.dont_fork = advice == libc::MADV_DONTFORK
            }
            libc::MADV_WIPEONFORK | libc::MADV_KEEPONFORK => {
                area.wipe_on_fork = advice == libc::MADV_WIPEONFORK
            }
            _ => return Ok(()),
        }
        self.areas.set(run, Some(area));
        Ok(())
    }

    /// `mlockall`. Returns the far runs that the caller is to fault in, outside the gate.
    pub fn mlockall(&mut self, flags: i32) -> Result<Vec<Run>, Errno> {
        // SAFETY: takes no pointers.
        let lock_all = |flags: i32| unsafe { syscall(libc::SYS_mlockall, [flags as usize]) };
        match self.pager().filter(|_| flags != 0) {
            // Populating the pager's sparse tables would take terabytes.
            Some(pager) => pager.around_mlockall(|| lock_all(flags | libc::MCL_ONFAULT))?,
            None => lock_all(flags)?,
        };
        self.locking_future = flags & libc::MCL_FUTURE != 0;
        let now = flags & (libc::MCL_CURRENT | libc::MCL_ONFAULT) == libc::MCL_CURRENT;
        Ok(self.pager().filter(|_| now).map_or(Vec::new(), |pager| pager.populated(Run::ALL)))
    }

    /// `munlockall`.
    pub fn munlockall(&mut self) -> Result<usize, Errno> {
        self.locking_future = false;
        // SAFETY: takes no arguments.
        unsafe { syscall(libc::SYS_munlockall, []) }
    }
}

/// Discards pages. The kernel stops at the first locked one, which halving finds.
///
/// # Safety
/// The contents must be dead.
pub(super) unsafe fn discard(fence: &Fence<'_>, run: Run, advice: i32) -> Result<(), Errno> {
    // SAFETY: the caller's.
    unsafe {
        match mm::advise(run, advice) {
            Err(Errno::EINVAL) if run.len() > 1 => {
                let (front, back) = run.split_at(run.len() / 2);
                discard(fence, front, advice).and_then(|()| discard(fence, back, advice))
            }
            result @ (Ok(()) | Err(Errno::ENOMEM)) => {
                fence.forget(run);
                result
            }
            error => error,
        }
    }
}
