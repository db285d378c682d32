//! Where every stub leads. It stands in for a `syscall` instruction, so it changes no register but
//! `rax`, `rcx` and `r11`, and leaves the flags and the red zone alone.

use far_sys::raw;
use far_syscalls::{Effect, NUMBER_LIMIT, describe};
use libfar::pager::HULL;

use super::loader;
use super::stubs::{ORIGIN_AT, RETURN_AT, SYSCALL_AT};
use crate::io::{self, Args, Cancellation, Outcome};

/// What kind of code makes a call.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Origin {
    Ordinary = 0,
    Loader,
    /// From 2.41 on, glibc cancels a blocked thread only if it is at this very instruction.
    CancellationPoint,
}

/// It can be made at once if no argument is in the hull of far memory.
const FLAT: u8 = 0;
const NESTED: u8 = 1;
/// The stub has to make it.
const IN_FRAME: u8 = 2;

static CLASSES: [u8; NUMBER_LIMIT] = {
    let (mut classes, mut number) = ([NESTED; NUMBER_LIMIT], 0);
    while number < NUMBER_LIMIT {
        classes[number] = match describe(number as i64) {
            Some(call) if matches!(call.effect, Effect::SwitchesStack) => IN_FRAME,
            Some(call) if call.is_flat() => FLAT,
            _ => NESTED,
        };
        number += 1;
    }
    classes
};

/// Takes the registers of a system call, with `rcx` pointing into the stub.
#[unsafe(naked)]
pub unsafe extern "C" fn entry() {
    std::arch::naked_asm!(
        // Undoes the first lines below, and returns to `rcx` plus so many bytes.
        ".macro far_leave skip",
        ".cfi_remember_state",
        "mov r11, rax", "pop rax", ".cfi_def_cfa_offset 136",
        "add al, 0x7f", "sahf", "mov rax, r11",
        "pop rcx", ".cfi_def_cfa_offset 128",
        ".cfi_escape 0x10, 16, 2, 0x72, {return_at}",
        "lea rsp, [rsp + 128]", ".cfi_def_cfa_offset 0",
        "lea r11, [rcx + \\skip]", "jmp r11",
        ".cfi_restore_state",
        ".endm",

        // The return address is in the stub, which is found through `rcx` and then on the stack.
        ".cfi_startproc",
        ".cfi_def_cfa_offset 0",
        ".cfi_escape 0x10, 16, 2, 0x72, {return_at}",
        "lea rsp, [rsp - 128]", ".cfi_def_cfa_offset 128",
        "push rcx", ".cfi_def_cfa_offset 136",
        ".cfi_escape 0x10, 16, 6, 0x08, 136, 0x1c, 0x06, 0x23, {return_at}",
        "mov r11, rax", "lahf", "seto al", "push rax", ".cfi_def_cfa_offset 144", "mov rax, r11",

        "cmp rax, {limit}", "jae 3f",
        "lea r11, [rip + {classes}]", "cmp byte ptr [r11 + rax], {nested}", "ja 4f", "je 3f",
        "cmp byte ptr [rcx + {origin_at}], 0", "jne 3f",
        "mov rcx, [rip + {hull}]", "neg rcx",
        ".irp argument, rdi, rsi, rdx, r10, r8, r9",
        "lea r11, [\\argument + rcx]", "cmp r11, [rip + {hull} + 8]", "jb 3f",
        ".endr",
        "syscall",
        "2:", "far_leave 2",
        "4:", "far_leave 0",

        "3:",
        "push rbp", ".cfi_def_cfa_offset 152", ".cfi_offset rbp, -152",
        "mov rbp, rsp", ".cfi_def_cfa_register rbp",
        "push r9", "push r8", "push r10", "push rdx", "push rsi", "push rdi",
        "mov rdi, rax", "mov rsi, rsp",
        "mov rdx, [rbp + 16]", "movzx edx, byte ptr [rdx + {origin_at}]",
        "and rsp, -16", "sub rsp, 256",
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "movaps [rsp + 16 * \\n], xmm\\n", ".endr",
        "call {handle}",
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "movaps xmm\\n, [rsp + 16 * \\n]", ".endr",
        "lea rsp, [rbp - 48]",
        "pop rdi", "pop rsi", "pop rdx", "pop r10", "pop r8", "pop r9",
        "pop rbp", ".cfi_def_cfa rsp, 144", ".cfi_restore rbp",
        "jmp 2b",
        ".cfi_endproc",
        ".purgem far_leave",
        return_at = const RETURN_AT - SYSCALL_AT,
        origin_at = const ORIGIN_AT - SYSCALL_AT,
        limit = const NUMBER_LIMIT,
        nested = const NESTED,
        classes = sym CLASSES,
        hull = sym HULL,
        handle = sym handle,
    );
}

/// Makes a call, and returns what the kernel would have.
///
/// # Safety
/// As for the system call.
unsafe extern "C-unwind" fn handle(number: i32, args: &Args, origin: Origin) -> isize {
    let number = number.into();
    // SAFETY: the caller's, for both.
    let result = unsafe {
        match origin {
            Origin::Ordinary => io::holding(number, args, move |args| raw::forward(number, args)),
            _ => handle_special(number, args, origin),
        }
    };
    result.map_or_else(|errno| -(errno as isize), |value| value as isize)
}

/// # Safety
/// As for the system call.
#[inline(never)]
unsafe fn handle_special(number: i64, args: &Args, origin: Origin) -> Outcome {
    let issue = move |args| {
        let before = (origin == Origin::CancellationPoint).then(Cancellation::asynchronous);
        // SAFETY: the caller's.
        let result = unsafe { raw::forward(number, args) };
        before.into_iter().for_each(Cancellation::restore);
        result
    };
    // SAFETY: the caller's.
    let result = unsafe { io::holding(number, args, issue) };
    if origin == Origin::Loader {
        loader::note(number, *args, result);
    }
    result
}
