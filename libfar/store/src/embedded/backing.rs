//! The file that holds a pool's pages.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::statvfs::fstatvfs;
use nix::sys::uio::pwritev;

use super::free_queue::PoolPage;
use super::spill_directory;
use super::tables::MAX_PAGES;
use crate::{SharedPage, StoreError};
use far_config::Bytes;
use far_sys::addr::{PAGE_SIZE, Page, Run};
use far_sys::host_memory::HostMemory;
use far_sys::mm::{self, Hint};
use far_sys::sparse::SparseArray;

pub(super) struct Backing {
    file: Arc<File>,
    /// The pages of a file in RAM, so that a load copies straight from the pool into the program's page.
    view: Option<SparseArray<SharedPage>>,
    about: Arc<About>,
    unflushed_bytes: AtomicU64,
}

/// What is the same for every member.
struct About {
    name: String,
    room: Bytes,
    medium: Medium,
}

enum Medium {
    /// Goes through the page cache, so that RAM which nobody else wants still serves.
    Disk {
        /// Dirty cache counts against a cgroup, and v1 kills rather than waits when it piles up.
        flush_after_bytes: u64,
        /// There was no disk to choose.
        fell_back_to_ram: bool,
    },
    Memory,
}

fn offset(page: PoolPage) -> i64 {
    i64::from(page.0) * PAGE_SIZE as i64
}

impl Backing {
    pub(super) fn on_disk(directory: Option<&Path>) -> Result<Self, StoreError> {
        let fix = "name a writable directory on disk with --store file:DIR";
        let (place, file) = match directory {
            Some(place) => spill_directory::unlinked_file(place)
                .map(|file| (place.to_owned(), file))
                .map_err(|error| format!("cannot make a file in {place:?}: {error}; {fix}")),
            None => spill_directory::choose()
                .ok_or_else(|| format!("no temporary directory is writable; {fix}")),
        }
        .map_err(StoreError::Failed)?;
        // The policy does the reading ahead.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
        let size = fstatvfs(&file).map_or(0, |about| about.blocks() * about.fragment_size());
        let medium = Medium::Disk {
            flush_after_bytes: HostMemory::read().cgroup_limit.map_or(u64::MAX, |limit| limit / 32),
            fell_back_to_ram: directory.is_none() && spill_directory::is_in_ram(&file),
        };
        let name = format!("file:{}", place.to_string_lossy().escape_debug());
        let room = Bytes(if size == 0 { u64::MAX } else { size });
        Ok(Self::new(file, Arc::new(About { name, room, medium })).expect("only a view can fail"))
    }

    pub(super) fn in_memory(size: Option<Bytes>) -> Result<Self, StoreError> {
        let failed = |errno| StoreError::Failed(format!("cannot make the store mem: ({errno})"));
        let room = size.unwrap_or_else(|| Bytes(HostMemory::read().total));
        let file = File::from(memfd_create("far-pool", MFdFlags::MFD_CLOEXEC).map_err(failed)?);
        Self::new(file, Arc::new(About { name: "mem:".into(), room, medium: Medium::Memory }))
            .map_err(failed)
    }

    fn new(file: File, about: Arc<About>) -> Result<Self, Errno> {
        let file = Arc::new(file);
        // SAFETY: only pages that were written are used, and they are atomic.
        let map = || unsafe {
            SparseArray::of_file(file.clone(), 0, about.room.pages().min(MAX_PAGES) + 2)
        };
        let view = matches!(about.medium, Medium::Memory).then(map).transpose()?;
        Ok(Self { file, view, about, unflushed_bytes: AtomicU64::new(0) })
    }

    /// The same file through a forked child's descriptor. It may use any of the first `pages`.
    pub(super) fn with_file(&self, file: File, pages: usize) -> Result<Self, Errno> {
        let backing = Self::new(file, self.about.clone())?;
        backing.view().map(|view| view.reserve(0..pages)).transpose()?;
        Ok(backing)
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn room(&self) -> Bytes {
        self.about.room
    }

    pub(super) fn caveat(&self) -> Option<String> {
        matches!(self.about.medium, Medium::Disk { fell_back_to_ram: true, .. }).then(|| {
            let name = &self.about.name;
            format!("{name} is in RAM, so paging frees none; name a disk with --store file:DIR")
        })
    }

    pub(super) fn full(&self) -> StoreError {
        StoreError::Full(self.about.name.clone())
    }

    pub(super) fn error(&self, action: &str, error: io::Error) -> StoreError {
        match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT | libc::EFBIG) => self.full(),
            _ => StoreError::Failed(format!("cannot {action} {}: {error}", self.about.name)),
        }
    }

    /// The pages, by their number in the pool, if they are mapped.
    pub(super) fn view(&self) -> Option<&SparseArray<SharedPage>> {
        self.view.as_ref()
    }

    pub(super) fn missing(&self) -> StoreError {
        self.error("find a page in", io::ErrorKind::NotFound.into())
    }

    /// Starts reading in the background.
    pub(super) fn will_read(&self, first: PoolPage, pages: usize) {
        if let Medium::Disk { .. } = self.about.medium {
            let (bytes, advice) = (pages * PAGE_SIZE, PosixFadviseAdvice::POSIX_FADV_WILLNEED);
            let _ = posix_fadvise(&self.file, offset(first), bytes as i64, advice);
        }
    }

    /// As many pages as `buffer` holds, which is filled only if they cannot be lent.
    pub(super) fn read<'a>(
        &'a self,
        first: PoolPage,
        buffer: &'a mut [Page],
    ) -> io::Result<&'a [Page]> {
        if let Some(view) = &self.view {
            let pages = view.reserve(first.0 as usize..first.0 as usize + buffer.len())?;
            // SAFETY: nobody writes to a page that is being loaded.
            return Ok(unsafe { SharedPage::lend(pages) });
        }
        self.file.read_exact_at(Page::bytes_mut(buffer), offset(first) as u64)?;
        Ok(buffer)
    }

    /// Writes consecutive pages, one for each slice.
    pub(super) fn write(&self, first: PoolPage, mut pages: &mut [IoSlice<'_>]) -> io::Result<()> {
        let (count, mut at) = (pages.len(), offset(first));
        while !pages.is_empty() {
            let written = pwritev(&self.file, pages, at)?;
            IoSlice::advance_slices(&mut pages, written);
            at += written as i64;
        }
        if let Some(view) = &self.view {
            let written = view.reserve(first.0 as usize..first.0 as usize + count)?;
            // Mapping them now keeps a nested fault out of the load that a thread waits for.
            let _ = mm::hint(
                Run::covering(written.as_ptr() as usize, size_of_val(written)),
                Hint::PopulateRead,
            );
        }
        match self.about.medium {
            Medium::Disk { flush_after_bytes, .. } => self.pace(count, flush_after_bytes),
            Medium::Memory => Ok(()),
        }
    }

    /// Waits for the last instalment to reach the disk, and sends the next.
    fn pace(&self, pages: usize, instalment: u64) -> io::Result<()> {
        if self.unflushed_bytes.fetch_add(Bytes::of_pages(pages).0, Ordering::Relaxed) < instalment
        {
            return Ok(());
        }
        self.unflushed_bytes.store(0, Ordering::Relaxed);
        let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE;
        // SAFETY: takes no pointers.
        Errno::result(unsafe { libc::sync_file_range(self.file.as_raw_fd(), 0, 0, flags) })?;
        Ok(())
    }

    /// Gives space back. Where the file system cannot, the pool still reuses it.
    pub(super) fn discard(&self, first: PoolPage, pages: usize) {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        let _ = fallocate(&self.file, mode, offset(first), (pages * PAGE_SIZE) as i64);
    }
}
