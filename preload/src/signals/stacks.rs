//! Each thread's local signal stack, and `sigaltstack` as the program sees it.

use far_sys::addr::{PAGE_SIZE, PageNo, Run};
use far_sys::mm;
use far_sys::raw::{forward, syscall};
use nix::errno::Errno;

use super::frame::{AUTODISARM, Stack};
use super::{set_mask, this_thread};
use crate::io::{self, Args, Memory, Outcome};

/// A frame takes at most 11 KiB. The rest is for the handlers of code whose calls are not seen.
const LOCAL_BYTES: usize = 64 << 10;
/// The kernel's `MINSIGSTKSZ`.
const SMALLEST_BYTES: usize = 2048;
/// How far apart two calls from the same function of libc may find the stack pointer.
const FRAME_SLACK: usize = 1024;

/// This thread's local stack, if it has one.
pub(super) fn local_stack() -> Option<Stack> {
    let start = this_thread().local_stack.get();
    (start != 0).then_some(Stack { start, flags: 0, bytes: LOCAL_BYTES })
}

#[inline(always)]
fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register.
    unsafe {
        std::arch::asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags))
    };
    pointer
}

/// Gives this thread its local stack, unless a seccomp filter forbids that.
pub fn begin_thread() {
    let thread = this_thread();
    if local_stack().is_some() {
        return;
    }
    let anywhere = Run::new(PageNo(0), LOCAL_BYTES / PAGE_SIZE);
    // SAFETY: the mapping is not fixed, so it replaces nothing.
    let Ok(run) =
        (unsafe { mm::map(anywhere, mm::READ_WRITE, mm::ANONYMOUS | libc::MAP_STACK, -1) })
    else {
        return;
    };
    // This thread's own stack may be far, so the new one holds the arguments.
    let stacks = run.address() as *mut Stack;
    // SAFETY: the mapping is ours, and has room for two.
    unsafe {
        stacks.write(Stack { start: run.address(), flags: 0, bytes: LOCAL_BYTES });
        if syscall(libc::SYS_sigaltstack, [stacks as usize, stacks.add(1) as usize]).is_ok() {
            thread.programs_stack.set(stacks.add(1).read());
            thread.local_stack.set(run.address());
            thread.first_frame.set(stack_pointer());
        } else {
            let _ = mm::unmap(run);
        }
    }
}

/// Frees it, just before `exit`. Returns false, and does nothing, unless this is libc ending a thread
/// that it started: a child of `clone` may be sharing that thread's TLS.
pub fn end_thread() -> bool {
    let is_libcs = this_thread().first_frame.get().abs_diff(stack_pointer()) < FRAME_SLACK;
    let Some(stack) = local_stack().filter(|_| is_libcs) else { return false };
    set_mask(u64::MAX);
    this_thread().local_stack.set(0);
    // SAFETY: no signal can come any more.
    let _ = unsafe { mm::unmap(Run::covering(stack.start, stack.bytes)) };
    true
}

/// `sigaltstack`, with the kernel's rules.
///
/// # Safety
/// As for the system call, whose buffers must be held.
pub unsafe fn sigaltstack([new, old, ..]: Args, memory: &mut Memory) -> Outcome {
    let asked = memory.read(new).map(|[start, flags, bytes]: [usize; 3]| Stack {
        start,
        flags: flags as i32,
        bytes,
    });
    if local_stack().is_none() {
        asked.inspect(|stack| io::pin(Run::covering(stack.start, stack.bytes)));
        // SAFETY: the caller's.
        return unsafe { forward(libc::SYS_sigaltstack, [new, old]) };
    }
    let programs = &this_thread().programs_stack;
    let (before, is_in_use) = (programs.get(), programs.get().is_in_use(stack_pointer()));
    match asked.map(|asked| (asked, asked.flags & !AUTODISARM)) {
        None if new != 0 => return Err(Errno::EFAULT),
        None => {}
        Some(_) if is_in_use => return Err(Errno::EPERM),
        Some((asked, libc::SS_DISABLE)) => {
            programs.set(Stack { flags: asked.flags, ..Stack::DISABLED })
        }
        Some((asked, 0 | libc::SS_ONSTACK)) if asked.bytes < SMALLEST_BYTES => {
            return Err(Errno::ENOMEM);
        }
        Some((asked, 0 | libc::SS_ONSTACK)) => programs.set(asked),
        Some(_) => return Err(Errno::EINVAL),
    }
    if old != 0 {
        let state = if before.bytes == 0 {
            libc::SS_DISABLE
        } else {
            i32::from(is_in_use) * libc::SS_ONSTACK
        };
        // SAFETY: the caller's. The kernel finds out whether `old` can be written.
        unsafe {
            forward(libc::SYS_sigaltstack, [0, old])?;
            (old as *mut Stack)
                .write_unaligned(Stack { flags: before.flags & AUTODISARM | state, ..before });
        }
    }
    Ok(0)
}
