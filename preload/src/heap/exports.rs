//! The C names of the malloc family. Pointers are passed as addresses.

use far_sys::addr::PAGE_SIZE;
use nix::errno::Errno;

use super::{ALIGNMENT, Wanted, allocate, host, reallocate, release, small, usable_size};
use crate::next::Next;

/// Exports a function that gets its return address as one more argument, in `$register`.
macro_rules! with_caller {
    ($name:ident => $body:ident, $register:literal) => {
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(concat!("mov ", $register, ", [rsp]"), "jmp {}", sym $body);
        }
    };
}

with_caller!(malloc => malloc_for, "rsi");
with_caller!(calloc => calloc_for, "rdx");
with_caller!(realloc => realloc_for, "rdx");

fn fail(errno: Errno) -> usize {
    errno.set();
    0
}

extern "C" fn malloc_for(bytes: usize, caller: usize) -> usize {
    allocate(Wanted::plain(bytes, caller))
}

extern "C" fn calloc_for(count: usize, size: usize, caller: usize) -> usize {
    match count.checked_mul(size) {
        Some(bytes) => allocate(Wanted { zeroed: true, ..Wanted::plain(bytes, caller) }),
        None => fail(Errno::ENOMEM),
    }
}

unsafe extern "C" fn realloc_for(address: usize, bytes: usize, caller: usize) -> usize {
    // SAFETY: the caller's.
    unsafe { reallocate(address, Wanted::plain(bytes, caller)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(address: usize) {
    if address != 0 {
        // SAFETY: the caller's.
        unsafe { release(address) }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(address: usize) -> usize {
    // SAFETY: the caller's.
    unsafe { usable_size(address) }
}

#[unsafe(no_mangle)]
extern "C" fn memalign(alignment: usize, bytes: usize) -> usize {
    match alignment.checked_next_power_of_two() {
        Some(alignment) => {
            allocate(Wanted { alignment: alignment.max(ALIGNMENT), ..Wanted::plain(bytes, 0) })
        }
        None => fail(Errno::EINVAL),
    }
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(alignment: usize, bytes: usize) -> usize {
    memalign(alignment, bytes)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut usize, alignment: usize, bytes: usize) -> i32 {
    if !alignment.is_power_of_two() || alignment < size_of::<usize>() {
        return libc::EINVAL;
    }
    match memalign(alignment, bytes) {
        0 => libc::ENOMEM,
        address => {
            // SAFETY: the caller's.
            unsafe { result.write(address) };
            0
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn valloc(bytes: usize) -> usize {
    memalign(PAGE_SIZE, bytes)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(bytes: usize) -> usize {
    bytes
        .checked_next_multiple_of(PAGE_SIZE)
        .map_or_else(|| fail(Errno::ENOMEM), |bytes| valloc(bytes))
}

// libc's own versions of these would look like libc allocating for itself, and so stay local.

#[unsafe(no_mangle)]
unsafe extern "C" fn strdup(text: *const libc::c_char) -> usize {
    // SAFETY: the caller's.
    unsafe { duplicate(text, usize::MAX) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strndup(text: *const libc::c_char, most: usize) -> usize {
    // SAFETY: the caller's.
    unsafe { duplicate(text, most) }
}

/// # Safety
/// As for `strndup`. Calling that by name would reach libc's.
unsafe fn duplicate(text: *const libc::c_char, most: usize) -> usize {
    static STRNDUP: Next = Next::new(c"strndup");
    // SAFETY: the caller vouches for the text, and the copy has room for it and a zero.
    unsafe {
        // The copy must come from whichever `malloc` the program's `free` belongs to.
        if !small::is_in_use() || host::is_in_executable() {
            return STRNDUP.call([text as usize, most]);
        }
        let length = libc::strnlen(text, most);
        let copy = allocate(Wanted::plain(length + 1, 0)) as *mut libc::c_char;
        if !copy.is_null() {
            copy.copy_from_nonoverlapping(text, length);
            copy.add(length).write(0);
        }
        copy as usize
    }
}
