//! The clock functions. The vDSO leaves some clocks to a system call, and cannot be rewritten.

use far_syscalls::Access::Write;
use libfar::pager::is_in_hull;

use super::Memory;
use crate::detours;
use crate::next::Next;

/// The largest structure that they fill in.
const RESULT_BYTES: usize = size_of::<libc::timespec>();

/// Calls `next`, either of whose arguments may be a pointer.
///
/// # Safety
/// As for that function.
#[inline(always)]
unsafe fn call(next: &Next, first: usize, second: usize) -> usize {
    #[inline(never)]
    unsafe extern "C" fn call_holding(first: usize, second: usize, next: &Next) -> usize {
        let memory = &mut Memory::new(&first);
        [first, second].into_iter().for_each(|address| memory.hold(address, RESULT_BYTES, Write));
        // SAFETY: the caller's.
        let result = unsafe { next.jump(first, second) };
        memory.release();
        result
    }
    // SAFETY: the caller's.
    unsafe {
        if detours::are_installed() && (is_in_hull(first) || is_in_hull(second)) {
            call_holding(first, second, next)
        } else {
            next.jump(first, second)
        }
    }
}

macro_rules! clocks {
    ($($name:ident $next:ident $text:literal,)*) => {
        $(static $next: Next = Next::new($text);

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(first: usize, second: usize) -> usize {
            // SAFETY: the caller's.
            unsafe { call(&$next, first, second) }
        })*

        pub fn resolve() {
            crate::next::resolve_all(&[$(&$next),*]);
        }
    };
}

clocks! {
    clock_gettime CLOCK_GETTIME c"clock_gettime",
    clock_getres CLOCK_GETRES c"clock_getres",
    gettimeofday GETTIMEOFDAY c"gettimeofday",
}
