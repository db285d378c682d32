//! userfaultfd. No call here wakes a waiting thread except [`Uffd::wake`] and [`Uffd::unregister`].
//!
//! While an [`Event`] is unread, the kernel refuses every call that maps or protects pages, with
//! `EAGAIN`.

use std::fs::File;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use linux_raw_sys::general::{self as abi, uffdio_range};
use linux_raw_sys::ioctl as request;
use nix::errno::Errno;

use crate::addr::{PAGE_SIZE, Page, PageNo, Run};
use crate::descriptors::own;
use crate::raw::syscall;

// What `linux-raw-sys` lacks.
const USERFAULTFD_IOC_NEW: usize = libc::_IO(abi::USERFAULTFD_IOC, 0) as usize;
const UFFDIO_MOVE: u32 = libc::_IOWR::<abi::uffdio_move>(abi::UFFDIO, abi::_UFFDIO_MOVE) as u32;
const MOVE_MODE_DONTWAKE: u64 = 1;
const WRITEPROTECT_MODE_WP: u64 = 1;
const WRITEPROTECT_MODE_DONTWAKE: u64 = 2;

/// A request that stands for all of them, for testing a seccomp filter.
pub const TYPICAL_REQUEST: usize = request::UFFDIO_COPY as usize;

/// What an administrator can do so that an ordinary user's system calls may fault too.
pub const PRIVILEGE_FIX: &str = "sysctl vm.unprivileged_userfaultfd=1";

/// Why there is no userfaultfd.
#[derive(Debug, thiserror::Error)]
pub enum UffdError {
    /// The system call is missing or filtered.
    #[error(
        "userfaultfd is not available ({0}); in Docker, add --device /dev/userfaultfd, or \
         the profile from `far setup --print-seccomp` as --security-opt seccomp=FILE; elsewhere, use a kernel \
         built with CONFIG_USERFAULTFD"
    )]
    Refused(Errno),
    /// The kernel is too old.
    #[error("this kernel's userfaultfd cannot write-protect ({0}); use Linux 6.1 or later")]
    TooOld(Errno),
}

/// A thread that waits for a page.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The page.
    pub page: PageNo,
    /// Whether the access is a write.
    pub write: bool,
    /// Whether the page was present, but write-protected.
    pub protected: bool,
    /// The thread's id.
    pub thread: u32,
}

/// What the kernel tells of.
#[derive(Clone, Copy, Debug)]
pub enum Message {
    /// A thread waits for a page.
    Fault(Fault),
    /// A thread made a mapping call on registered memory. It goes on as soon as this is read.
    Event(Event),
}

/// A change to registered memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The pages are about to be discarded, at once or lazily. The kernel does not say which.
    Remove(Run),
    /// The pages have been unmapped, and something else may be in their place.
    Unmap(Run),
    /// The pages have moved, with their registration and their write protection.
    Remap {
        /// Where they were.
        from: Run,
        /// Where they are.
        to: Run,
    },
}

impl Event {
    /// Whether it concerns any page of `run`.
    pub fn touches(self, run: Run) -> bool {
        match self {
            Self::Remove(pages) | Self::Unmap(pages) => pages.overlaps(run),
            Self::Remap { from, to } => from.overlaps(run) || to.overlaps(run),
        }
    }
}

/// A userfaultfd for this process.
pub struct Uffd {
    fd: OwnedFd,
    /// `/dev/userfaultfd`, kept so that a child forked after privileges are dropped can use it.
    device: Option<OwnedFd>,
    user_mode_only: bool,
    can_move: bool,
}

fn range(run: Run) -> uffdio_range {
    uffdio_range { start: run.address() as u64, len: run.bytes() as u64 }
}

fn pages(start: u64, bytes: u64) -> Run {
    Run::covering(start as usize, bytes as usize)
}

/// The pages done before the first that failed, or the error if that was the very first.
fn progress(result: Result<(), Errno>, bytes_done: i64) -> Result<usize, Errno> {
    if bytes_done > 0 { Ok(bytes_done as usize / PAGE_SIZE) } else { result.map(|()| 0) }
}

impl Uffd {
    /// Opens the most capable one that is allowed, through `device` if the caller has it.
    pub fn open(device: Option<OwnedFd>) -> Result<Self, UffdError> {
        Self::with_features(device, 0)
    }

    /// The same, for one that reports an [`Event`] for each mapping call. Somebody must read it for
    /// as long as anything is registered, and a thread that raises an event cannot read its own.
    pub fn open_with_events(device: Option<OwnedFd>) -> Result<Self, UffdError> {
        use abi::*;
        let events =
            UFFD_FEATURE_EVENT_REMOVE | UFFD_FEATURE_EVENT_UNMAP | UFFD_FEATURE_EVENT_REMAP;
        Self::with_features(device, events)
    }

    fn with_features(device: Option<OwnedFd>, features: u32) -> Result<Self, UffdError> {
        let open_device = || File::options().read(true).write(true).open("/dev/userfaultfd");
        let device = device.or_else(|| open_device().ok().map(OwnedFd::from));
        let flags = (libc::O_CLOEXEC | libc::O_NONBLOCK) as usize;
        // SAFETY: these calls take no pointers, and return a new descriptor.
        let (fd, user_mode_only) = unsafe {
            let create = |flags| syscall(libc::SYS_userfaultfd, [flags]);
            let by_device = |fd: &OwnedFd| {
                syscall(libc::SYS_ioctl, [fd.as_raw_fd() as _, USERFAULTFD_IOC_NEW, flags])
            };
            let limited = flags | abi::UFFD_USER_MODE_ONLY as usize;
            match device.as_ref().and_then(|fd| by_device(fd).ok()).or_else(|| create(flags).ok()) {
                Some(fd) => (own(fd), false),
                None => (own(create(limited).map_err(UffdError::Refused)?), true),
            }
        };
        let mut uffd = Self { fd, device, user_mode_only, can_move: false };
        let features = features | abi::UFFD_FEATURE_PAGEFAULT_FLAG_WP | abi::UFFD_FEATURE_THREAD_ID;
        let mut api =
            abi::uffdio_api { api: abi::UFFD_API.into(), features: features.into(), ioctls: 0 };
        uffd.ioctl(request::UFFDIO_API, &mut api).map_err(UffdError::TooOld)?;
        uffd.can_move = api.features & u64::from(abi::UFFD_FEATURE_MOVE) != 0;
        Ok(uffd)
    }

    /// Whether a system call that meets an absent page fails with EFAULT instead of waiting.
    pub fn user_mode_only(&self) -> bool {
        self.user_mode_only
    }

    /// Whether [`Uffd::move_pages`] exists.
    pub fn can_move(&self) -> bool {
        self.can_move
    }

    /// The device that it came from, if any.
    pub fn device(&self) -> Option<&OwnedFd> {
        self.device.as_ref()
    }

    fn ioctl<T>(&self, request: u32, argument: &mut T) -> Result<(), Errno> {
        assert_eq!(size_of::<T>(), request as usize >> 16 & 0x3fff);
        let args = [self.fd.as_raw_fd() as usize, request as usize, &raw mut *argument as usize];
        // SAFETY: the argument has the size that the request names. The wrappers of the requests
        // that can change what a page reads as are unsafe.
        unsafe { syscall(libc::SYS_ioctl, args) }.map(drop)
    }

    /// Asks to hear of absent and write-protected pages in `run`.
    pub fn register(&self, run: Run) -> Result<(), Errno> {
        let mode = (abi::UFFDIO_REGISTER_MODE_MISSING | abi::UFFDIO_REGISTER_MODE_WP).into();
        let mut argument = abi::uffdio_register { range: range(run), mode, ioctls: 0 };
        self.ioctl(request::UFFDIO_REGISTER, &mut argument)
    }

    /// Makes `run` plain memory, without write protection, and wakes the threads that wait in it.
    ///
    /// # Safety
    /// Its absent pages read as zeros from now on.
    pub unsafe fn unregister(&self, run: Run) -> Result<(), Errno> {
        self.ioctl(request::UFFDIO_UNREGISTER, &mut range(run))
    }

    /// This request is for shared memory, so it does nothing here but say why it fails.
    fn probe(&self, run: Run) -> Option<Errno> {
        let mut argument = abi::uffdio_continue { range: range(run), mode: 0, mapped: 0 };
        self.ioctl(request::UFFDIO_CONTINUE, &mut argument).err()
    }

    /// Whether a mapping call has an event that is unread, or has only just been read.
    pub fn is_changing(&self) -> bool {
        self.probe(Run::default()) == Some(Errno::EAGAIN)
    }

    /// Whether `run` lies within one registered anonymous mapping.
    pub fn is_registered(&self, run: Run) -> Result<bool, Errno> {
        match self.probe(run) {
            Some(Errno::EAGAIN) => Err(Errno::EAGAIN),
            other => Ok(other == Some(Errno::EINVAL) && run.end <= PageNo::LIMIT),
        }
    }

    /// Waits until there is a message, or for `limit`. Returns whether there is one.
    pub fn poll(&self, limit: Option<Duration>) -> Result<bool, Errno> {
        let mut wanted = libc::pollfd { fd: self.fd.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let mut limit = limit.map(|limit| [limit.as_secs(), limit.subsec_nanos().into()]);
        let limit = limit.as_mut().map_or(0, |limit| limit.as_mut_ptr() as usize);
        // SAFETY: one `pollfd`, and null or a `timespec`.
        match unsafe { syscall(libc::SYS_ppoll, [&raw mut wanted as usize, 1, limit]) } {
            Err(Errno::EINTR) => Ok(false),
            result => result.map(|ready| ready > 0),
        }
    }

    /// The next message, if there is one. Faults come before events.
    pub fn read(&self) -> Result<Option<Message>, Errno> {
        let mut message = MaybeUninit::<abi::uffd_msg>::uninit();
        let args =
            [self.fd.as_raw_fd() as usize, message.as_mut_ptr() as usize, size_of_val(&message)];
        // SAFETY: the kernel fills in a whole message, whose kind says which member is valid.
        unsafe {
            match syscall(libc::SYS_read, args) {
                Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
                result => result?,
            };
            let abi::uffd_msg { event, arg, .. } = message.assume_init();
            let removed = || pages(arg.remove.start, arg.remove.end - arg.remove.start);
            Ok(Some(match event.into() {
                abi::UFFD_EVENT_PAGEFAULT => {
                    let has = |flag| arg.pagefault.flags & u64::from(flag) != 0;
                    Message::Fault(Fault {
                        page: PageNo::containing(arg.pagefault.address as usize),
                        write: has(abi::UFFD_PAGEFAULT_FLAG_WRITE),
                        protected: has(abi::UFFD_PAGEFAULT_FLAG_WP),
                        thread: arg.pagefault.feat.ptid,
                    })
                }
                abi::UFFD_EVENT_REMOVE => Message::Event(Event::Remove(removed())),
                abi::UFFD_EVENT_UNMAP => Message::Event(Event::Unmap(removed())),
                abi::UFFD_EVENT_REMAP => {
                    let [from, to] =
                        [arg.remap.from, arg.remap.to].map(|at| pages(at, arg.remap.len));
                    Message::Event(Event::Remap { from, to })
                }
                _ => return Err(Errno::EPROTO),
            }))
        }
    }

    /// Waits for a fault, on a userfaultfd that reports no events.
    pub fn next_fault(&self) -> Result<Fault, Errno> {
        loop {
            if let (true, Some(Message::Fault(fault))) = (self.poll(None)?, self.read()?) {
                return Ok(fault);
            }
        }
    }

    /// Fills absent pages from `at` on. Returns how many, which is at least one.
    pub fn copy(&self, at: PageNo, pages: &[Page], protect: bool) -> Result<usize, Errno> {
        let protect = if protect { abi::UFFDIO_COPY_MODE_WP } else { 0 };
        let mut argument = abi::uffdio_copy {
            dst: at.address() as u64,
            src: pages.as_ptr() as u64,
            len: size_of_val(pages) as u64,
            mode: (abi::UFFDIO_COPY_MODE_DONTWAKE | protect).into(),
            copy: 0,
        };
        progress(self.ioctl(request::UFFDIO_COPY, &mut argument), argument.copy)
    }

    /// Moves pages to absent, registered addresses. Returns how many, which is at least one.
    ///
    /// # Safety
    /// The caller becomes responsible for the contents of `from`.
    pub unsafe fn move_pages(&self, from: Run, to: PageNo) -> Result<usize, Errno> {
        let (dst, uffdio_range { start: src, len }) = (to.address() as u64, range(from));
        let mut argument = abi::uffdio_move { dst, src, len, mode: MOVE_MODE_DONTWAKE, move_: 0 };
        progress(self.ioctl(UFFDIO_MOVE, &mut argument), argument.move_)
    }

    fn write_protect(&self, run: Run, mode: u64) -> Result<(), Errno> {
        let mut argument = abi::uffdio_writeprotect { range: range(run), mode };
        self.ioctl(request::UFFDIO_WRITEPROTECT, &mut argument)
    }

    /// Makes writes to present pages fault.
    pub fn protect(&self, run: Run) -> Result<(), Errno> {
        self.write_protect(run, WRITEPROTECT_MODE_WP)
    }

    /// Undoes [`Uffd::protect`].
    pub fn unprotect(&self, run: Run) -> Result<(), Errno> {
        self.write_protect(run, WRITEPROTECT_MODE_DONTWAKE)
    }

    /// Has the threads that wait in `run` try their access again.
    pub fn wake(&self, run: Run) {
        let _ = self.ioctl(request::UFFDIO_WAKE, &mut range(run));
    }
}
