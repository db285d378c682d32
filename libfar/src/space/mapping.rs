//! `mmap`, `munmap`, `shmat` and `brk`.

use far_sys::addr::{PAGE_SIZE, PageNo, Run};
use far_sys::raw::{forward, syscall};
use nix::errno::Errno;

use super::Space;
use super::areas::Area;
use crate::pager::{RangeLock, note_shared};

/// Memory that is asked for with one of these has a purpose that paging would defeat.
const SPECIAL: i32 =
    libc::MAP_STACK | libc::MAP_GROWSDOWN | libc::MAP_HUGETLB | libc::MAP_LOCKED | libc::MAP_32BIT;
const PLACED: i32 = libc::MAP_FIXED | libc::MAP_FIXED_NOREPLACE;

/// The arguments of `mmap`.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct MapRequest {
    pub address: usize,
    pub bytes: usize,
    pub protection: i32,
    pub flags: i32,
    pub fd: i32,
    pub offset: usize,
}

impl MapRequest {
    /// Makes the call as it stands.
    ///
    /// # Safety
    /// As for `mmap`.
    pub unsafe fn issue(self) -> Result<usize, Errno> {
        let Self { address, bytes, protection, flags, fd, offset } = self;
        let args = [address, bytes, protection as usize, flags as usize, fd as usize, offset];
        // SAFETY: the caller's.
        unsafe { forward(libc::SYS_mmap, args) }
    }

    /// Whether it maps a large stretch of shared memory, as opposed to a file on a disk, for writing.
    pub fn is_shared_memory(self) -> bool {
        // SAFETY: takes no pointers. Only shared memory can have seals.
        let seals = || unsafe { syscall(libc::SYS_fcntl, [self.fd as _, libc::F_GET_SEALS as _]) };
        self.bytes >= 1 << 20
            && self.flags & libc::MAP_SHARED != 0
            && self.protection & libc::PROT_WRITE != 0
            && (self.flags & libc::MAP_ANONYMOUS != 0 || seals().is_ok())
    }

    fn is_pageable(self) -> bool {
        let kind = libc::MAP_TYPE | libc::MAP_ANONYMOUS | SPECIAL;
        self.flags & kind == libc::MAP_PRIVATE | libc::MAP_ANONYMOUS
    }
}

impl Space {
    /// `mmap`.
    ///
    /// # Safety
    /// As for `mmap`.
    pub unsafe fn mmap(&mut self, request: MapRequest) -> Result<usize, Errno> {
        let replaced = match request.flags & PLACED {
            libc::MAP_FIXED => Run::covering(request.address, request.bytes),
            _ => Run::default(),
        };
        // A piece of a far mapping that is mapped afresh stays far, however small.
        let wanted = self.is_far(replaced)
            || self.deserves_paging(request.bytes, self.areas.local_pages() * PAGE_SIZE);
        let pager = (wanted && request.is_pageable()).then(|| self.start()).flatten();
        let mut lock = self.lock_range(replaced);
        // SAFETY: the caller's.
        let map = |space: &mut Self| unsafe {
            if pager.is_some() { space.map_far(request) } else { request.issue() }
        };
        // Threads may be reading while a file is mapped over their pages, and must never see zeros.
        let address = match request.flags & libc::MAP_ANONYMOUS != 0 {
            // SAFETY: the caller gives up what was there.
            true => unsafe { self.unmapping(lock.as_ref(), request.address, request.bytes, map) },
            false => map(self),
        }?;

        // The call may have raised an event, which must not be taken for a later one.
        match &mut lock {
            Some(lock) => self.note_changes(lock.layout_changes()),
            None => self.catch_up(),
        }
        let run = Run::covering(address, request.bytes);
        self.vacate(lock.as_ref(), run);
        if request.flags & libc::MAP_SHARED != 0 {
            note_shared(run);
        }
        self.occupy(run, request.is_pageable().then_some(Area::default()));
        if let Some(pager) = pager.filter(|_| !run.is_empty()) {
            let _ = self.page(pager, run, Area::FAR);
        }
        Ok(address)
    }

    /// Makes a `call` that unmaps so many bytes at `address`, which are range-locked if any is far.
    ///
    /// # Safety
    /// The program must be giving those bytes up.
    pub(super) unsafe fn unmapping<T>(
        &mut self,
        lock: Option<&RangeLock<'static>>,
        address: usize,
        bytes: usize,
        call: impl FnOnce(&mut Self) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        let Some((lock, run)) = lock.zip(Run::exactly(address, bytes)) else { return call(self) };
        // SAFETY: the caller's.
        unsafe { lock.suspend(self.areas.far_within(run)) };
        call(self).inspect_err(|_| lock.resume(self.areas.far_within(run)))
    }

    /// Maps in the region, unless the program cares where.
    unsafe fn map_far(&mut self, request: MapRequest) -> Result<usize, Errno> {
        let flags = request.flags & !libc::MAP_POPULATE | libc::MAP_NORESERVE;
        let request = MapRequest { flags, ..request };
        if flags & PLACED == 0
            && !self.address_hints.honour(request.address, request.bytes)
            && let Some(run) = self.placement.place(request.bytes.div_ceil(PAGE_SIZE))
        {
            let flags = flags | libc::MAP_FIXED_NOREPLACE;
            // SAFETY: it replaces nothing.
            match unsafe { MapRequest { address: run.address(), flags, ..request }.issue() } {
                Ok(address) => return Ok(address),
                Err(Errno::EEXIST) => {}
                Err(_) => self.placement.vacate(run),
            }
        }
        // SAFETY: the caller's.
        unsafe { request.issue() }
    }

    /// The kernel has unmapped `run`, which was range-locked if any of it was far.
    pub(super) fn vacate(&mut self, lock: Option<&RangeLock<'_>>, run: Run) {
        if let Some(lock) = lock {
            self.areas.far_within(run).into_iter().for_each(|part| lock.forget(part));
        }
        self.areas.set(run, None);
        self.placement.vacate(run);
    }

    /// `munmap`.
    ///
    /// # Safety
    /// As for `munmap`.
    pub unsafe fn munmap(&mut self, address: usize, bytes: usize) -> Result<usize, Errno> {
        let run = Run::covering(address, bytes);
        let lock = self.lock_range(run);
        // SAFETY: the caller's.
        unsafe {
            self.unmapping(lock.as_ref(), address, bytes, |_| {
                forward(libc::SYS_munmap, [address, bytes])
            })
        }?;
        self.vacate(lock.as_ref(), run);
        self.pager().inspect(|pager| pager.note_unmapped(run));
        Ok(0)
    }

    /// `shmat` at an `address` of the program's choice.
    ///
    /// # Safety
    /// As for `shmat`.
    pub unsafe fn shmat(
        &mut self,
        id: usize,
        address: usize,
        flags: usize,
    ) -> Result<usize, Errno> {
        let mut segment = std::mem::MaybeUninit::<libc::shmid_ds>::zeroed();
        // SAFETY: the kernel fills in a `shmid_ds`; the rest is the caller's.
        unsafe {
            syscall(
                libc::SYS_shmctl,
                [id, libc::IPC_STAT as usize, segment.as_mut_ptr() as usize],
            )?;
            let run = Run::covering(
                PageNo::containing(address).address(),
                segment.assume_init().shm_segsz,
            );
            let lock = self.lock_range(run);
            forward(libc::SYS_shmat, [id, address, flags]).inspect(|_| {
                self.vacate(lock.as_ref(), run);
                self.occupy(run, None);
                note_shared(run);
            })
        }
    }

    /// Has `move_break` move the program break from `old` to `new`, as tcmalloc does for all its
    /// memory, and pages the growth once there has been enough. It returns whether it succeeded.
    pub fn brk(&mut self, old: usize, new: usize, move_break: impl FnOnce() -> bool) -> bool {
        let [low, high] =
            [old.min(new), old.max(new)].map(|address| PageNo(address.div_ceil(PAGE_SIZE)));
        let run = Run { start: low, end: high }.intersect(Run::ALL);
        let lock = self.lock_range(run);
        let moved = |_: &mut Self| move_break().then_some(()).ok_or(Errno::ENOMEM);
        // SAFETY: only a break that is lowered has far pages to give up.
        if unsafe { self.unmapping(lock.as_ref(), run.address(), run.bytes(), moved) }.is_err() {
            return false;
        }
        self.vacate(lock.as_ref(), run);
        drop(lock);
        self.break_growth = (self.break_growth + new).saturating_sub(old);
        if new > old
            && self.deserves_paging(run.bytes(), self.break_growth)
            && let Some(pager) = self.start()
        {
            let _ = self.page(pager, run, Area::FAR);
        }
        true
    }
}
