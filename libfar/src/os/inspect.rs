//! Looking at the program's pages from outside, without trusting that they are mapped or readable.

use std::fs::File;
use std::io::{self, IoSliceMut, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::sys::uio::{RemoteIoVec, process_vm_readv};

use super::mm;
use super::raw::syscall;
use crate::addr::{Page, PageNo, Run};

/// What the kernel has at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Nothing.
    Absent,
    /// A page that another process maps too. No device can be writing to it.
    Shared,
    /// A page, in RAM or in the kernel's swap.
    Present,
}

/// The means to look. A process without `/proc`, or one that has changed its user, has fewer.
pub struct Inspector {
    pagemap: Option<File>,
    memory: Option<File>,
    pipe: (PipeReader, PipeWriter),
}

impl Inspector {
    /// Opens what it can.
    pub fn open() -> io::Result<Self> {
        let open = |name| File::open(format!("/proc/thread-self/{name}")).ok();
        Ok(Self { pagemap: open("pagemap"), memory: open("mem"), pipe: io::pipe()? })
    }

    /// What is at `page`, if there is a page map to ask.
    pub fn presence(&self, page: PageNo) -> Option<Presence> {
        let mut entry = [0; 8];
        self.pagemap.as_ref()?.read_exact_at(&mut entry, page.0 as u64 * 8).ok()?;
        let bit = |number: u32| u64::from_ne_bytes(entry) >> number & 1 == 1;
        let (in_ram, in_swap, exclusive) = (bit(63), bit(62), bit(56));
        Some(match (in_ram, in_swap) {
            (false, false) => Presence::Absent,
            (true, _) if !exclusive => Presence::Shared,
            _ => Presence::Present,
        })
    }

    /// Whether a page that was just in RAM has gone.
    pub fn has_gone(&self, page: PageNo) -> bool {
        let not_in_core = || {
            let mut flag = [1];
            mm::in_core(page.into(), &mut flag).is_ok() && flag[0] & 1 == 0
        };
        self.presence(page).map_or_else(not_in_core, |presence| presence == Presence::Absent)
    }

    /// Copies a page, even a `PROT_NONE` one where `/proc` allows.
    pub fn read(&self, page: PageNo, into: &mut Page) -> bool {
        if let Some(memory) = &self.memory {
            return memory.read_exact_at(&mut into.0, page.address() as u64).is_ok();
        }
        let from = [RemoteIoVec { base: page.address(), len: into.0.len() }];
        process_vm_readv(nix::unistd::gettid(), &mut [IoSliceMut::new(&mut into.0)], &from).is_ok()
    }

    /// Takes a reference to each readable page, by splicing it into a pipe. A pipe holds 16.
    pub fn hold(&self, pages: impl Iterator<Item = PageNo>) -> Held<'_> {
        let splice = |run: Run| {
            let vector = [run.address(), run.bytes()];
            let (fd, flags) = (self.pipe.1.as_raw_fd() as usize, libc::SPLICE_F_NONBLOCK as usize);
            // SAFETY: the pair has the layout of an iovec, and the kernel only reads through it.
            unsafe { syscall(libc::SYS_vmsplice, [fd, vector.as_ptr() as usize, 1, flags]) }
        };
        let bytes: usize = Run::coalesce(pages).filter_map(|run| splice(run).ok()).sum();
        Held { pipe: &self.pipe.0, bytes }
    }
}

/// Pages that the kernel will not free until this is dropped.
pub struct Held<'a> {
    pipe: &'a PipeReader,
    bytes: usize,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let _ = io::copy(&mut io::Read::take(self.pipe, self.bytes as u64), &mut io::sink());
    }
}
