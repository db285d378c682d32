//! Memory that the kernel touches at a moment when it cannot wait for a page.

use far_sys::addr::Run;
use libfar::runtime;

use crate::next::Next;

/// Covers a thread's control block, which lies at the top of its stack.
const CONTROL_BLOCK_BYTES: usize = 8 << 10;

/// The kernel writes to the control block of a thread that exits, too late for it to fault.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_attr_setstack(attributes: usize, stack: usize, bytes: usize) -> i32 {
    static NEXT: Next = Next::new(c"pthread_attr_setstack");
    let pinned = CONTROL_BLOCK_BYTES.min(bytes);
    runtime::pin(Run::covering(stack.saturating_add(bytes - pinned), pinned));
    // SAFETY: the caller's.
    unsafe { NEXT.call([attributes, stack, bytes]) as i32 }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sigaltstack(stack: *const libc::stack_t, previous: usize) -> i32 {
    static NEXT: Next = Next::new(c"sigaltstack");
    // SAFETY: the caller's.
    unsafe {
        if let Some(stack) = stack.as_ref().filter(|_| runtime::needs_holds()) {
            runtime::pin(Run::covering(stack.ss_sp as usize, stack.ss_size));
        }
        NEXT.call([stack as usize, previous]) as i32
    }
}

/// stdio passes this buffer to the kernel by calls that we cannot see.
#[unsafe(no_mangle)]
unsafe extern "C" fn setvbuf(stream: usize, buffer: usize, mode: usize, bytes: usize) -> i32 {
    static NEXT: Next = Next::new(c"setvbuf");
    if runtime::needs_holds() {
        runtime::pin(Run::covering(buffer, bytes));
    }
    // SAFETY: the caller's.
    unsafe { NEXT.call([stream, buffer, mode, bytes]) as i32 }
}
