//! userfaultfd. No call here wakes a waiting thread except [`Uffd::wake`].

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;

use crate::addr::{PAGE_SIZE, Page, PageNo, Run};
use crate::descriptors::own;
use crate::raw::syscall;

const fn request(direction: usize, number: usize, words: usize) -> usize {
    direction << 30 | (words * 8) << 16 | 0xAA << 8 | number
}

const NEW: usize = request(0, 0, 0);
const REGISTER: usize = request(3, 0, 4);
const WAKE: usize = request(2, 2, 2);
const COPY: usize = request(3, 3, 5);
const MOVE: usize = request(3, 5, 5);
const WRITE_PROTECT: usize = request(3, 6, 3);
const API: usize = request(3, 0x3F, 3);

const USER_MODE_ONLY: usize = 1;
const FEATURE_WRITE_PROTECT: usize = 1 << 0;
const FEATURE_THREAD_ID: usize = 1 << 8;
const FEATURE_MOVE: usize = 1 << 16;

/// What an administrator can do so that an ordinary user's system calls may fault too.
pub const PRIVILEGE_FIX: &str = "sysctl vm.unprivileged_userfaultfd=1";

/// Why there is no userfaultfd.
#[derive(Debug, thiserror::Error)]
pub enum UffdError {
    /// The system call is missing or filtered.
    #[error(
        "userfaultfd is not available ({0}); in Docker, add --device /dev/userfaultfd or \
         --cap-add SYS_PTRACE with --security-opt seccomp=unconfined; elsewhere, use a kernel \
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

/// A userfaultfd for this process.
pub struct Uffd {
    fd: OwnedFd,
    /// `/dev/userfaultfd`, kept so that a child forked after privileges are dropped can use it.
    device: Option<OwnedFd>,
    user_mode_only: bool,
    can_move: bool,
}

impl Uffd {
    /// Opens the most capable one that is allowed, through `device` if the caller has it.
    pub fn open(device: Option<OwnedFd>) -> Result<Self, UffdError> {
        let open_device = || File::options().read(true).write(true).open("/dev/userfaultfd");
        let device = device.or_else(|| open_device().ok().map(OwnedFd::from));
        let flags = libc::O_CLOEXEC as usize;
        // SAFETY: these calls take no pointers, and return a new descriptor.
        let (fd, user_mode_only) = unsafe {
            let create = |flags| syscall(libc::SYS_userfaultfd, [flags]);
            let by_device =
                |fd: &OwnedFd| syscall(libc::SYS_ioctl, [fd.as_raw_fd() as _, NEW, flags]);
            match device.as_ref().and_then(|fd| by_device(fd).ok()).or_else(|| create(flags).ok()) {
                Some(fd) => (own(fd), false),
                None => (own(create(flags | USER_MODE_ONLY).map_err(UffdError::Refused)?), true),
            }
        };
        let mut uffd = Self { fd, device, user_mode_only, can_move: false };
        let mut api = [0xAA, FEATURE_WRITE_PROTECT | FEATURE_THREAD_ID, 0];
        uffd.ioctl(API, &mut api).map_err(UffdError::TooOld)?;
        uffd.can_move = api[1] & FEATURE_MOVE != 0;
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

    fn ioctl(&self, request: usize, argument: &mut [usize]) -> Result<(), Errno> {
        assert_eq!(size_of_val(argument), request >> 16 & 0x3fff);
        let args = [self.fd.as_raw_fd() as usize, request, argument.as_mut_ptr() as usize];
        // SAFETY: the argument has the size that the request names. Only MOVE changes what a page
        // reads as, and its wrapper is unsafe.
        unsafe { syscall(libc::SYS_ioctl, args) }.map(drop)
    }

    /// The pages done before the first that failed, or the error if that was the very first.
    fn transfer(&self, request: usize, to: Run, from: usize, mode: usize) -> Result<usize, Errno> {
        let mut argument = [to.address(), from, to.bytes(), mode, 0];
        match self.ioctl(request, &mut argument) {
            Ok(()) => Ok(to.len()),
            Err(_) if argument[4] as isize > 0 => Ok(argument[4] / PAGE_SIZE),
            Err(errno) => Err(errno),
        }
    }

    /// Asks to hear of absent and write-protected pages in `run`.
    pub fn register(&self, run: Run) -> Result<(), Errno> {
        self.ioctl(REGISTER, &mut [run.address(), run.bytes(), 0b11, 0])
    }

    /// Waits for a fault.
    pub fn next_fault(&self) -> Result<Fault, Errno> {
        let mut message = [0usize; 4];
        let args =
            [self.fd.as_raw_fd() as usize, message.as_mut_ptr() as usize, size_of_val(&message)];
        // SAFETY: the pointer and the length describe `message`.
        unsafe { syscall(libc::SYS_read, args) }?;
        let [_, flags, address, thread] = message;
        let page = PageNo::containing(address);
        Ok(Fault { page, write: flags & 1 != 0, protected: flags & 2 != 0, thread: thread as u32 })
    }

    /// Fills absent pages from `at` on. Returns how many, which is at least one.
    pub fn copy(&self, at: PageNo, pages: &[Page], protect: bool) -> Result<usize, Errno> {
        let mode = 1 | usize::from(protect) << 1;
        self.transfer(COPY, Run::new(at, pages.len()), pages.as_ptr() as usize, mode)
    }

    /// Moves pages to absent, registered addresses. Returns how many, which is at least one.
    ///
    /// # Safety
    /// The caller becomes responsible for the contents of `from`.
    pub unsafe fn move_pages(&self, from: Run, to: PageNo) -> Result<usize, Errno> {
        self.transfer(MOVE, Run::new(to, from.len()), from.address(), 1)
    }

    /// Makes writes to present pages fault.
    pub fn protect(&self, run: Run) -> Result<(), Errno> {
        self.ioctl(WRITE_PROTECT, &mut [run.address(), run.bytes(), 1])
    }

    /// Undoes [`Uffd::protect`].
    pub fn unprotect(&self, run: Run) -> Result<(), Errno> {
        self.ioctl(WRITE_PROTECT, &mut [run.address(), run.bytes(), 2])
    }

    /// Has the threads that wait in `run` try their access again.
    pub fn wake(&self, run: Run) {
        let _ = self.ioctl(WAKE, &mut [run.address(), run.bytes()]);
    }
}
