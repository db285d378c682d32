//! The runtime's threads, and the flag that tells its code from the program's.

use std::arch::{asm, global_asm};
use std::cell::Cell;
use std::ffi::{CStr, c_void};
use std::mem::MaybeUninit;

use nix::errno::Errno;

use crate::glibc;

/// A size that no program picks. In a forked child, glibc then gives our threads the stacks of
/// their dead predecessors, which it can do without calling the program's allocator.
const STACK_BYTES: usize = (1 << 20) + (20 << 10);

/// What `malloc` needs to know of a thread. It starts as zeros.
#[repr(C)]
struct Own {
    allowance: Cell<usize>,
    inside: Cell<bool>,
}

// Initial-exec TLS, because Rust's own can call `malloc`.
global_asm!(
    ".pushsection .tbss,\"awT\",@nobits",
    ".balign 8",
    ".globl far_thread",
    ".hidden far_thread",
    "far_thread: .zero {bytes}",
    ".popsection",
    bytes = const size_of::<Own>(),
);

/// This thread's. It cannot be sent to another.
#[inline]
fn own() -> &'static Own {
    let own: *const Own;
    // SAFETY: adds the variable's offset to the thread pointer, as the TLS ABI prescribes.
    unsafe {
        asm!(
            "mov {0}, fs:0",
            "add {0}, [rip + far_thread@GOTTPOFF]",
            out(reg) own,
            options(nostack, pure, readonly),
        );
        &*own
    }
}

/// Whether this thread is running the runtime's code, whose calls must pass the shim untouched.
#[inline]
pub fn is_inside() -> bool {
    own().inside.get()
}

/// Sets the flag, and returns what it was.
pub fn set_inside(inside: bool) -> bool {
    own().allowance.set(0);
    own().inside.replace(inside)
}

/// The bytes that this thread may take from the program's own allocator with no questions asked.
/// Going inside ends it.
#[inline]
pub fn allowance() -> &'static Cell<usize> {
    &own().allowance
}

/// The address of this thread's control block. Its static TLS lies just below.
pub fn control_block() -> usize {
    // SAFETY: always safe to call.
    unsafe { libc::pthread_self() as usize }
}

/// Starts a thread that shares the caller's descriptors and signal mask, and that does not keep
/// the process alive. `std::thread` would allocate through libc.
pub fn spawn(name: &'static CStr, body: impl FnOnce() + Send + 'static) -> Result<(), Errno> {
    type Body = Box<dyn FnOnce()>;

    extern "C" fn start(body: *mut c_void) -> *mut c_void {
        set_inside(true);
        // SAFETY: `spawn` passed this box and forgot it.
        (unsafe { Box::from_raw(body.cast::<Body>()) })();
        glibc::adjust_thread_count(1);
        std::ptr::null_mut()
    }

    let body: Body = Box::new(move || {
        let _ = nix::sys::prctl::set_name(name);
        body();
    });
    let body = Box::into_raw(Box::new(body));
    let (mut attributes, mut id) = (MaybeUninit::uninit(), 0);
    // SAFETY: the attributes are initialised before use, and `start` takes over `body`.
    let error = unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK_BYTES);
        libc::pthread_attr_setdetachstate(attributes.as_mut_ptr(), libc::PTHREAD_CREATE_DETACHED);
        libc::pthread_create(&mut id, attributes.as_ptr(), start, body.cast())
    };
    if error != 0 {
        // SAFETY: no thread took the box.
        drop(unsafe { Box::from_raw(body) });
        return Err(Errno::from_raw(error));
    }
    glibc::adjust_thread_count(-1);
    Ok(())
}
