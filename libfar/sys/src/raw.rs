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

/// Bytes that nobody can guess. The `getrandom` crate would need the loader's lock.
pub fn random<const N: usize>() -> Result<[u8; N], Errno> {
    const { assert!(N <= 256, "more could be cut short") };
    let mut bytes = [0; N];
    // SAFETY: the kernel writes at most `N` bytes.
    unsafe { syscall(libc::SYS_getrandom, [bytes.as_mut_ptr() as usize, N]) }.map(|_| bytes)
}

/// A random number where zero will do, if the kernel gives none.
pub fn random_word() -> u64 {
    random().map_or(0, u64::from_ne_bytes)
}
