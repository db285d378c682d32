//! The calls whose buffers are held.

use std::ffi::CStr;

use super::Buffer::{Array, Fixed, Message, Path, Text, Texts, Vectors};
use super::Shape::{self, Exec, Stdio, Transfer, Whole};
use super::Use::{Reads, Writes};
use crate::next::Next;

/// Enough for any structure that these calls fill in.
const STRUCT: usize = 256;

/// Each row: the names of a function, the system call with the same arguments, and its shape.
macro_rules! calls {
    ($($($name:ident)+ $(= $number:ident)? => $shape:expr;)*) => {
        $($(mod $name {
            use super::*;

            pub static NEXT: Next = match CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes()) {
                Ok(name) => Next::new(name),
                Err(_) => unreachable!(),
            };

            // A cancelled thread unwinds through here.
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
                // SAFETY: the caller's.
                unsafe { $shape.call([a, b, c, d, e, f], |args| NEXT.call(args)) }
            }
        })+)*

        pub fn resolve() {
            crate::next::resolve_all(&[$($(&$name::NEXT),+),*]);
        }

        pub fn shape_of(number: i64) -> Option<Shape> {
            match number {
                $($(libc::$number => Some($shape),)?)*
                // Locks that are not libc's wait this way.
                libc::SYS_futex => Some(Whole(&[Fixed(0, Reads, 4)])),
                _ => None,
            }
        }
    };
}

calls! {
    read __read_chk = SYS_read => Transfer { data: Writes, offset: false };
    pread pread64 __pread_chk __pread64_chk = SYS_pread64 => Transfer { data: Writes, offset: true };
    write = SYS_write => Transfer { data: Reads, offset: false };
    pwrite pwrite64 = SYS_pwrite64 => Transfer { data: Reads, offset: true };
    readv = SYS_readv => Whole(&[Vectors(1, Writes)]);
    preadv preadv64 = SYS_preadv => Whole(&[Vectors(1, Writes)]);
    preadv2 preadv64v2 = SYS_preadv2 => Whole(&[Vectors(1, Writes)]);
    writev = SYS_writev => Whole(&[Vectors(1, Reads)]);
    pwritev pwritev64 = SYS_pwritev => Whole(&[Vectors(1, Reads)]);
    pwritev2 pwritev64v2 = SYS_pwritev2 => Whole(&[Vectors(1, Reads)]);
    vmsplice = SYS_vmsplice => Whole(&[Vectors(1, Writes)]);
    getrandom = SYS_getrandom => Whole(&[Array(0, Writes, 1, 1)]);
    ioctl = SYS_ioctl => Whole(&[Fixed(2, Writes, STRUCT)]);

    fread fread_unlocked => Stdio(Writes);
    __fread_chk __fread_unlocked_chk => Whole(&[Array(0, Writes, 1, 1)]);
    fwrite fwrite_unlocked => Stdio(Reads);
    fputs fputs_unlocked puts => Whole(&[Text(0)]);

    send => Transfer { data: Reads, offset: false };
    sendto = SYS_sendto => Whole(&[Array(1, Reads, 2, 1), Array(4, Reads, 5, 1)]);
    sendmsg = SYS_sendmsg => Whole(&[Message(1, Reads)]);
    recv __recv_chk => Whole(&[Array(1, Writes, 2, 1)]);
    recvfrom = SYS_recvfrom => Whole(&[Array(1, Writes, 2, 1), Fixed(4, Writes, STRUCT)]);
    recvmsg = SYS_recvmsg => Whole(&[Message(1, Writes)]);
    bind connect => Whole(&[Array(1, Reads, 2, 1)]);
    accept accept4 getsockname getpeername => Whole(&[Fixed(1, Writes, STRUCT), Fixed(2, Writes, 4)]);
    setsockopt => Whole(&[Array(3, Reads, 4, 1)]);
    poll ppoll => Whole(&[Array(0, Writes, 1, size_of::<libc::pollfd>())]);
    epoll_wait epoll_pwait => Whole(&[Array(1, Writes, 2, size_of::<libc::epoll_event>())]);

    open open64 __open_2 __open64_2 creat creat64 fopen fopen64 opendir => Whole(&[Path(0)]);
    access chdir chmod chown mkdir rmdir unlink remove truncate truncate64 => Whole(&[Path(0)]);
    openat openat64 __openat_2 __openat64_2 = SYS_openat => Whole(&[Path(1)]);
    faccessat fchmodat fchownat mkdirat unlinkat utimensat => Whole(&[Path(1)]);
    link rename symlink => Whole(&[Path(0), Path(1)]);
    linkat renameat renameat2 => Whole(&[Path(1), Path(3)]);
    stat stat64 lstat lstat64 statfs statfs64 statvfs statvfs64 => Whole(&[Path(0), Fixed(1, Writes, STRUCT)]);
    fstat fstat64 => Whole(&[Fixed(1, Writes, STRUCT)]);
    fstatat fstatat64 => Whole(&[Path(1), Fixed(2, Writes, STRUCT)]);
    statx = SYS_statx => Whole(&[Path(1), Fixed(4, Writes, STRUCT)]);
    readlink => Whole(&[Path(0), Array(1, Writes, 2, 1)]);
    getcwd => Whole(&[Array(0, Writes, 1, 1)]);
    getdents64 = SYS_getdents64 => Whole(&[Array(1, Writes, 2, 1)]);

    execv execvp => Exec(&[Path(0), Texts(1)]);
    execve execvpe = SYS_execve => Exec(&[Path(0), Texts(1), Texts(2)]);
    posix_spawn posix_spawnp => Whole(&[Path(1), Texts(4), Texts(5)]);
    system popen => Whole(&[Text(0)]);
}
