//! System calls that bypass libc: the preload library replaces libc's wrappers, and these also
//! leave the program's `errno` alone.

use nix::errno::Errno;

/// Makes system call `number`, passing zero for the arguments not given.
///
/// # Safety
/// The call must be sound with these arguments.
#[inline]
pub unsafe fn syscall<const N: usize>(number: i64, args: [usize; N]) -> Result<usize, Errno> {
    let arg = |index: usize| args.get(index).copied().unwrap_or(0);
    let result: isize;
    // SAFETY: this is the x86-64 system call convention; the caller vouches for the call.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") arg(0), in("rsi") arg(1), in("rdx") arg(2),
            in("r10") arg(3), in("r8") arg(4), in("r9") arg(5),
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    match result {
        -4095..0 => Err(Errno::from_raw(-result as i32)),
        _ => Ok(result as usize),
    }
}

/// Eight bytes from the kernel's generator, or zero if it is not allowed.
pub fn random_word() -> u64 {
    let mut word = 0u64;
    // SAFETY: the buffer is eight bytes.
    let _ = unsafe { syscall(libc::SYS_getrandom, [&raw mut word as usize, 8]) };
    word
}
