//! Looking at the program's pages from outside, without trusting that they are mapped or readable.

use std::fs::File;
use std::io::{self, IoSliceMut, PipeReader};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::gettid;

use crate::addr::{PAGE_SIZE, Page, PageNo, Run};
use crate::mm;
use crate::raw::syscall;

/// What the kernel has at an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// Nothing.
    Absent,
    /// Nothing in RAM, and there is no telling about the kernel's swap.
    NotInCore,
    /// A page that another process maps too. No device can be writing to it.
    Shared,
    /// A page, in RAM or in the kernel's swap.
    Present,
}

/// The means to look. A process without `/proc`, or one that has changed its user, has fewer.
pub struct Inspector {
    pagemap: Option<File>,
    memory: Option<File>,
}

impl Inspector {
    /// Opens what it can.
    pub fn open() -> Self {
        let open = |name| File::open(format!("/proc/thread-self/{name}")).ok();
        Self { pagemap: open("pagemap"), memory: open("mem") }
    }

    /// What is at each page of `run`.
    pub fn presence(&self, run: Run) -> Vec<Presence> {
        let mut entries = vec![[0; 8]; run.len()];
        let read = |map: &File| {
            map.read_exact_at(entries.as_flattened_mut(), run.start.0 as u64 * 8).is_ok()
        };
        if !self.pagemap.as_ref().is_some_and(read) {
            let mut flags = vec![1; run.len()];
            let _ = mm::in_core(run, &mut flags);
            return flags
                .iter()
                .map(|flag| [Presence::NotInCore, Presence::Present][usize::from(flag & 1)])
                .collect();
        }
        let decode = |entry| {
            let [in_ram, in_swap, exclusive] =
                [63, 62, 56].map(|bit| u64::from_ne_bytes(entry) >> bit & 1 == 1);
            match (in_ram, in_swap) {
                (false, false) => Presence::Absent,
                (true, _) if !exclusive => Presence::Shared,
                _ => Presence::Present,
            }
        };
        entries.into_iter().map(decode).collect()
    }

    /// Copies pages, even `PROT_NONE` ones where `/proc` allows. Returns whether it got them all.
    pub fn read(&self, start: PageNo, into: &mut [Page]) -> bool {
        let into = Page::bytes_mut(into);
        let from = RemoteIoVec { base: start.address(), len: into.len() };
        process_vm_readv(gettid(), &mut [IoSliceMut::new(into)], &[from]) == Ok(from.len)
            || self
                .memory
                .as_ref()
                .is_some_and(|memory| memory.read_exact_at(into, from.base as u64).is_ok())
    }
}

/// References to pages, which keep the kernel from freeing them until this is dropped.
pub struct Grip {
    _pipe: PipeReader,
}

impl Grip {
    /// Takes hold of every page, by splicing it into a pipe. Up to 1 MiB fits.
    pub fn on(runs: impl Iterator<Item = Run>) -> Option<Self> {
        let vectors: Vec<_> = runs.map(|run| [run.address(), run.bytes()]).collect();
        let bytes = vectors.iter().map(|&[_, bytes]| bytes).sum::<usize>();
        let (reader, writer) = io::pipe().ok()?;
        fcntl(&writer, FcntlArg::F_SETPIPE_SZ(bytes.max(PAGE_SIZE) as i32)).ok()?;
        let (fd, flags) = (writer.as_raw_fd() as usize, libc::SPLICE_F_NONBLOCK as usize);
        // SAFETY: each pair has the layout of an iovec, and the kernel only reads through them.
        let spliced = unsafe {
            syscall(libc::SYS_vmsplice, [fd, vectors.as_ptr() as usize, vectors.len(), flags])
        };
        (spliced == Ok(bytes)).then_some(Self { _pipe: reader })
    }
}
