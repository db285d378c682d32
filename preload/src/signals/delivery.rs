//! Runs the program's handler on the stack, and under the mask, that the kernel would have chosen.
//!
//! A handler may be unwound through these functions, at any instruction once signals are unblocked.

use std::sync::atomic::Ordering::Relaxed;

use far_sys::addr::Run;
use far_sys::diag;
use libfar::pager::may_be_far;

use super::actions::Action;
use super::frame::{AUTODISARM, Frame, Stack};
use super::stacks::local_stack;
use super::{UNSEEN_CALLS, set_mask, this_thread};

/// What a function may use below its stack pointer.
const RED_ZONE: usize = 128;

/// The handler that the kernel calls, with every signal blocked.
#[unsafe(naked)]
pub unsafe extern "C" fn trampoline() {
    std::arch::naked_asm!(
        "mov rsi, rsp", "push rdi", "call {relocate}", "pop rdi",
        "mov rsp, rax", "mov rsi, rax", "jmp {run}",
        relocate = sym relocate,
        run = sym run,
    );
}

fn action_of(frame: &Frame) -> Action {
    let unknown =
        || diag::fatal("a signal handler was passed on by code whose calls far cannot see");
    Action::behind(frame.return_address).unwrap_or_else(unknown)
}

/// Moves the frame to where it belongs, and returns its new address.
///
/// # Safety
/// The kernel must have just written the frame.
unsafe extern "C" fn relocate(_signal: i32, frame: &mut Frame) -> *mut Frame {
    let (wants_signal_stack, pointer) =
        (action_of(frame).has(libc::SA_ONSTACK), frame.register(libc::REG_RSP));
    let has_switched = frame.stack.contains(frame.address()) && !frame.stack.is_in_use(pointer);
    let is_local = local_stack().is_some_and(|local| local.start == frame.stack.start);
    let programs = if is_local { this_thread().programs_stack.get() } else { Stack::DISABLED };
    let enters = wants_signal_stack && programs.bytes != 0 && !programs.is_in_use(pointer);
    let stays =
        wants_signal_stack && (!is_local || programs.bytes == 0 && UNSEEN_CALLS.load(Relaxed));
    if !has_switched || stays {
        return frame;
    }
    let bytes = frame.bytes();
    let place = frame
        .place_below(if enters { programs.top() } else { pointer.wrapping_sub(RED_ZONE) }, bytes);
    let overflows = (enters || programs.is_in_use(pointer)) && !programs.contains(place);
    // SAFETY: nothing lives there. Where the kernel would have found no room, the write faults
    // while SIGSEGV is blocked, which kills the process as the kernel would have.
    unsafe { frame.copy_to(if overflows { std::hint::black_box(0) } else { place }, bytes) }
}

/// Calls the handler, and then returns as a handler does.
///
/// # Safety
/// `frame` must be where the stack pointer is.
unsafe extern "C-unwind" fn run(signal: i32, frame: *mut Frame) {
    type Handler = unsafe extern "C-unwind" fn(i32, *mut libc::siginfo_t, *mut usize);
    // SAFETY: the caller's. No reference to the frame lasts across the handler, which may change it.
    unsafe {
        let (action, bytes, thread) = (action_of(&*frame), (*frame).bytes(), this_thread());
        (&raw mut (*frame).return_address).write_volatile(action.restorer);
        let is_local = local_stack().is_some_and(|local| local.start == (*frame).stack.start);
        let had_none = local_stack().is_none();
        if is_local {
            (*frame).stack = thread.programs_stack.get();
            if (*frame).stack.flags & AUTODISARM != 0 {
                thread.programs_stack.set(Stack::DISABLED);
            }
        }
        let waiting @ (is_waiting, wait_mask) = thread.wait_mask.take();
        let was_waiting =
            is_waiting && (*frame).register(libc::REG_RAX) as isize == -libc::EINTR as isize;
        let itself = u64::from(!action.has(libc::SA_NODEFER)) << (signal - 1);
        set_mask(if was_waiting { wait_mask } else { (*frame).mask } | action.mask as u64 | itself);

        let handler = std::mem::transmute::<usize, Handler>(action.handler);
        handler(signal, &raw mut (*frame).info, &raw mut (*frame).context_flags);

        // The kernel has now put the mask from before the wait in the frame.
        this_thread().wait_mask.set(if was_waiting { Default::default() } else { waiting });
        if let Some(local) = local_stack().filter(|_| is_local || had_none) {
            resume(frame, bytes, local);
        }
    }
}

/// Readies a frame for `sigreturn`, and makes that call from the local stack if the frame may be far.
///
/// # Safety
/// The frame must have `bytes` bytes, and its handler must have returned.
unsafe fn resume(frame: *mut Frame, bytes: usize, local: Stack) {
    // SAFETY: the caller's. With signals blocked, nothing else is on the local stack.
    unsafe {
        let (programs, pointer) = (&this_thread().programs_stack, (*frame).register(libc::REG_RSP));
        let restored = std::mem::replace(&mut (*frame).stack, local);
        if !programs.get().is_in_use(pointer) {
            programs.set(if restored.flags & libc::SS_DISABLE == 0 {
                restored
            } else {
                Stack::DISABLED
            });
        }
        if may_be_far(Run::covering(frame as usize, bytes)) && !local.contains(frame as usize) {
            set_mask(u64::MAX);
            let copy = (*frame).copy_to((*frame).place_below(local.top(), bytes), bytes);
            std::arch::asm!(
                "lea rsp, [{copy} + 8]", "syscall",
                copy = in(reg) copy, in("rax") libc::SYS_rt_sigreturn,
                options(noreturn),
            );
        }
    }
}
