//! Keeps the buffers of libc's I/O calls in RAM, for a user whose system calls cannot fault.
//! For anyone else, each of these wrappers is one test and a jump.

mod calls;

pub use calls::resolve;
use far_sys::addr::Run;
use libfar::runtime::{self, Buffers};
use nix::errno::Errno;

/// A longer transfer is made in pieces, so that its buffer need not fit in the budget.
const PIECE: usize = 1 << 20;
const PATH_BYTES: usize = libc::PATH_MAX as usize;
const MAX_VECTORS: usize = 1024;

type Args = [usize; 6];

/// What the kernel does to a buffer.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    Reads,
    Writes,
}

/// Where a call's memory is. The first number of each is the argument that points to it.
#[derive(Clone, Copy)]
enum Buffer {
    Fixed(usize, Use, usize),
    /// As many elements as another argument says, of this size each.
    Array(usize, Use, usize, usize),
    Path(usize),
    Text(usize),
    /// A list of texts that ends with a null.
    Texts(usize),
    /// As many `iovec`s as the next argument says.
    Vectors(usize, Use),
    Message(usize, Use),
}

#[derive(Clone, Copy)]
enum Shape {
    Whole(&'static [Buffer]),
    /// Descriptor, buffer, length, and perhaps a file offset.
    Transfer {
        data: Use,
        offset: bool,
    },
    /// Buffer, size, count, stream.
    Stdio(Use),
    /// It may not return, and the child of `vfork` would leave its holds behind in the parent.
    Exec(&'static [Buffer]),
}

impl Buffer {
    unsafe fn add_to(self, held: &mut Buffers, args: Args) {
        let mut add = |at, bytes, data| held.add(Run::covering(at, bytes), data == Use::Writes);
        // SAFETY: the caller vouches that the arguments point to what the call's shape says.
        unsafe {
            match self {
                Self::Fixed(at, data, bytes) => add(args[at], bytes, data),
                Self::Array(at, data, count, size) => {
                    add(args[at], (args[count] as u32 as usize) * size, data)
                }
                Self::Path(at) => add(args[at], PATH_BYTES, Use::Reads),
                Self::Text(at) | Self::Texts(at) | Self::Vectors(at, _) | Self::Message(at, _)
                    if args[at] == 0 => {}
                Self::Text(at) => add(args[at], libc::strlen(args[at] as *const _) + 1, Use::Reads),
                Self::Texts(at) => {
                    let texts = (0..).map(|index| (args[at] as *const usize).add(index).read());
                    let count = texts.clone().take_while(|&text| text != 0).count();
                    add(args[at], (count + 1) * size_of::<usize>(), Use::Reads);
                    texts.take(count).for_each(|text| Self::Text(0).add_to(held, [text; 6]));
                }
                Self::Vectors(at, data) => {
                    let count =
                        Some(args[at + 1] as u32 as usize).filter(|&count| count <= MAX_VECTORS);
                    let vectors = std::slice::from_raw_parts(
                        args[at] as *const [usize; 2],
                        count.unwrap_or(0),
                    );
                    add(args[at], size_of_val(vectors), Use::Reads);
                    vectors.iter().for_each(|&[at, bytes]| add(at, bytes, data));
                }
                Self::Message(at, data) => {
                    let message = (args[at] as *const libc::msghdr).read();
                    add(args[at], size_of_val(&message), data);
                    add(message.msg_name as usize, message.msg_namelen as usize, data);
                    add(message.msg_control as usize, message.msg_controllen, data);
                    let vectors = [message.msg_iov as usize, message.msg_iovlen, 0, 0, 0, 0];
                    Self::Vectors(0, data).add_to(held, vectors);
                }
            }
        }
    }
}

impl Shape {
    #[inline]
    unsafe fn call(self, args: Args, call: impl Fn(Args) -> usize) -> usize {
        // SAFETY: the caller's.
        if runtime::needs_holds() { unsafe { self.call_holding(args, &call) } } else { call(args) }
    }

    #[cold]
    unsafe fn call_holding(self, mut args: Args, call: &dyn Fn(Args) -> usize) -> usize {
        let hold = |buffers: &[Buffer], args| {
            let mut held = Buffers::default();
            // SAFETY: the caller's.
            buffers.iter().for_each(|buffer| unsafe { buffer.add_to(&mut held, args) });
            held
        };
        match self {
            Self::Whole(buffers) => {
                let _held = hold(buffers, args);
                call(args)
            }
            Self::Exec(buffers) => {
                let attempt = |_| {
                    drop(hold(buffers, args));
                    Some(call(args)).filter(|_| Errno::last() != Errno::EFAULT)
                };
                (0..4).find_map(attempt).unwrap_or(usize::MAX)
            }
            Self::Transfer { data, offset } => {
                let [fd, start, length, position, ..] = args;
                // Another read from anything but a file could block.
                let goes_on = || data == Use::Reads || is_file(fd as i32);
                in_pieces(start, length, data, goes_on, |done, bytes| {
                    (args[1], args[2]) = (start + done, bytes);
                    args[3] = position.wrapping_add(if offset { done } else { 0 });
                    call(args)
                })
            }
            Self::Stdio(data) => {
                let [start, size, count, stream, ..] = args;
                let Some(length @ 1..) = size.checked_mul(count) else { return call(args) };
                let piece = |done, bytes| call([start + done, 1, bytes, stream, 0, 0]);
                in_pieces(start, length, data, || true, piece) / size
            }
        }
    }
}

/// Has `piece` transfer so many bytes from so far in, until one falls short. Returns the total, or
/// the error of the very first.
fn in_pieces(
    start: usize,
    length: usize,
    data: Use,
    goes_on: impl Fn() -> bool,
    mut piece: impl FnMut(usize, usize) -> usize,
) -> usize {
    let mut done = 0;
    loop {
        let (bytes, mut held) = (PIECE.min(length - done), Buffers::default());
        held.add(Run::covering(start + done, bytes), data == Use::Writes);
        let result = piece(done, bytes);
        if result == usize::MAX {
            return if done == 0 { result } else { done };
        }
        done += result;
        if result != bytes || done == length || !goes_on() {
            return done;
        }
    }
}

/// Whether more can be read at once: true of files and of devices such as `/dev/zero`.
fn is_file(fd: i32) -> bool {
    let errno = Errno::last();
    // SAFETY: takes no pointers.
    let seekable = unsafe { libc::lseek(fd, 0, libc::SEEK_CUR) } >= 0;
    errno.set();
    seekable
}

/// Makes a call that came through `syscall`.
#[inline]
pub unsafe fn by_number(number: i64, args: Args, call: impl Fn(Args) -> usize) -> usize {
    match runtime::needs_holds().then(|| calls::shape_of(number)).flatten() {
        // SAFETY: the caller's.
        Some(shape) => unsafe { shape.call(args, call) },
        None => call(args),
    }
}
