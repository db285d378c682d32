//! The shadow of the extended region, every byte of which reads as the fake value.
//!
//! It starts as one empty mapping. The first load from each 4 MiB *tile* faults, and the handler
//! maps over it the one file of fake bytes that all tiles share. So a program that makes no twin
//! loads pays for one mapping, and any other for 4 MiB and a mapping for each tile that it uses.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use far_emul::mec::FAKE_BYTE;
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::twin::{EXT_SIZE, SHADOW};
use far_sys::addr::{PAGE_SIZE, Page, PageNo, Run};
use far_sys::diag;
use far_sys::mm::{self, Hint};
use far_sys::uffd::Uffd;

const TILE_PAGES: usize = 1024;
/// With the gaps between them, at most a quarter of the kernel's default limit on mappings.
const MAX_TILES: usize = 8192;
/// Beyond those, single pages are filled in, and only so many of the latest are kept.
const LOOSE_PAGES: usize = 128;

static FAKE_PAGE: Page = Page([FAKE_BYTE; PAGE_SIZE]);

/// How far from its real address an accessor makes the second load.
pub static TWIN_DISTANCE: AtomicUsize = AtomicUsize::new(0);
/// Whether the shadow's addresses are ours. A forked child inherits this, but not the mappings.
static OURS: AtomicBool = AtomicBool::new(false);

pub struct Shadow {
    file: OnceLock<io::Result<File>>,
    tiles: AtomicUsize,
    loose: [AtomicUsize; LOOSE_PAGES],
    loose_count: AtomicUsize,
}

/// # Safety
/// With `MAP_FIXED`, `run` must be part of the shadow.
unsafe fn map(run: Run, flags: i32, fd: i32) -> Result<(), Errno> {
    // SAFETY: the caller's.
    unsafe { mm::map(run, libc::PROT_READ, flags, fd) }?;
    [Hint::DontFork, Hint::DontDump].into_iter().for_each(|hint| _ = mm::hint(run, hint));
    Ok(())
}

fn fake_file() -> io::Result<File> {
    let mut file = File::from(memfd_create(c"far-shadow", MFdFlags::MFD_CLOEXEC)?);
    (0..TILE_PAGES).try_for_each(|_| file.write_all(&FAKE_PAGE.0))?;
    Ok(file)
}

impl Shadow {
    /// If the addresses cannot be had, as under `ulimit -v`, accessors do without.
    pub fn new(uffd: &Uffd) -> Self {
        // A fork may have caught a tile before it was marked to be left out.
        let placed = if OURS.load(SeqCst) { libc::MAP_FIXED } else { libc::MAP_FIXED_NOREPLACE };
        // SAFETY: it replaces only what was the shadow in a parent.
        let mapped = unsafe { map(SHADOW, mm::ANONYMOUS | placed, -1) };
        let _ = mm::hint(if mapped.is_ok() { SHADOW } else { Run::default() }, Hint::NoHugePages);
        let ours = mapped.and_then(|()| uffd.register(SHADOW)).is_ok();
        OURS.store(ours, SeqCst);
        TWIN_DISTANCE.store(if ours { EXT_SIZE } else { 0 }, SeqCst);
        let (file, tiles, loose_count) = Default::default();
        Self { file, tiles, loose: [const { AtomicUsize::new(0) }; _], loose_count }
    }

    /// Gives the shadow up if the program has put far memory there, by naming an address.
    pub fn yield_to(&self, run: Run) {
        if !run.intersect(SHADOW).is_empty() {
            TWIN_DISTANCE.store(0, SeqCst);
            OURS.store(false, SeqCst);
        }
    }

    /// Serves a fault, and returns true, if it is on the shadow.
    #[inline]
    pub fn serves(&self, page: PageNo, uffd: &Uffd) -> bool {
        let ours = SHADOW.contains(page) && OURS.load(SeqCst);
        if ours {
            if !self.lay_tile(page) {
                // Each further page would cost accessors a fault, for no news.
                TWIN_DISTANCE.store(0, SeqCst);
                self.fill_loose(page, uffd);
            }
            uffd.wake(page.into());
        }
        ours
    }

    fn lay_tile(&self, page: PageNo) -> bool {
        let Ok(file) = self.file.get_or_init(fake_file) else { return false };
        let tile = Run::new(PageNo(page.0 / TILE_PAGES * TILE_PAGES), TILE_PAGES);
        self.tiles.fetch_add(1, SeqCst) < MAX_TILES
            // SAFETY: the tile is part of the shadow.
            && unsafe { map(tile, libc::MAP_SHARED | libc::MAP_FIXED, file.as_raw_fd()) }.is_ok()
    }

    fn fill_loose(&self, page: PageNo, uffd: &Uffd) {
        let place = &self.loose[self.loose_count.fetch_add(1, SeqCst) % LOOSE_PAGES];
        if let oldest @ 1.. = place.swap(page.0, SeqCst) {
            // SAFETY: a page of the shadow is filled in again when it is next read.
            let _ = unsafe { mm::advise(PageNo(oldest).into(), libc::MADV_DONTNEED) };
        }
        if let Err(errno @ Errno::EINVAL) = uffd.copy(page, std::slice::from_ref(&FAKE_PAGE), false)
        {
            diag::fatal(format_args!("cannot fill in the shadow at {page:?} ({errno})"));
        }
    }
}
