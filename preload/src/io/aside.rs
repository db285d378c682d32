//! Runs ordinary code in the midst of a system call.

use std::arch::asm;
use std::mem::MaybeUninit;

const DEFERRED: i32 = 0;
const ASYNCHRONOUS: i32 = 1;
/// The upper parts of the `ymm` and `zmm` registers, the extra `zmm`s, and the mask registers.
const WIDE_REGISTERS: u32 = 0b1110_0100;

unsafe extern "C-unwind" {
    fn pthread_setcanceltype(kind: i32, previous: &mut i32) -> i32;
}

/// The way in which a thread could be cancelled before that was changed.
#[must_use]
pub struct Cancellation(i32);

impl Cancellation {
    fn set(kind: i32) -> Self {
        let mut previous = DEFERRED;
        // SAFETY: the kind is valid, and the callers can be unwound at any instruction.
        unsafe { pthread_setcanceltype(kind, &mut previous) };
        Self(previous)
    }

    pub fn asynchronous() -> Self {
        Self::set(ASYNCHRONOUS)
    }

    pub fn restore(self) {
        let _ = Self::set(self.0);
    }
}

/// Room for `xsave` to store [`WIDE_REGISTERS`].
#[repr(C, align(64))]
struct SaveArea {
    legacy: MaybeUninit<[u8; 512]>,
    header: [u64; 8],
    extended: MaybeUninit<[u8; 2112]>,
}

/// Runs `work` with cancellation put off, and keeps the vector registers that libc would change.
#[inline(never)]
pub fn aside<R: Copy>(work: impl FnOnce() -> R + Copy) -> R {
    /// The destructors in `work` must not become part of a frame that cancellation can unwind.
    #[inline(never)]
    extern "C" fn run<R>(work: impl FnOnce() -> R) -> R {
        work()
    }
    let mut area = MaybeUninit::<SaveArea>::uninit();
    let (area, is_wide) = (area.as_mut_ptr(), std::arch::is_x86_feature_detected!("avx"));
    if is_wide {
        // SAFETY: a processor with AVX has the instruction, and the area is aligned and has room.
        unsafe {
            (&raw mut (*area).header).write([0; _]);
            asm!("xsave [{}]", in(reg) area, in("eax") WIDE_REGISTERS, in("edx") 0, options(nostack));
        }
    }
    let before = Cancellation::set(DEFERRED);
    let result = run(work);
    before.restore();
    if is_wide {
        // SAFETY: it restores what was saved above, in which compiled code keeps nothing.
        unsafe {
            asm!("xrstor [{}]", in(reg) area, in("eax") WIDE_REGISTERS, in("edx") 0, options(nostack))
        };
    }
    result
}
