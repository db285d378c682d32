//! The types that accessors work on.

use std::sync::atomic::*;

mod sealed {
    pub trait Bits {
        /// Its bytes, with zeros above them.
        fn to_word(self) -> u64;
        fn from_word(word: u64) -> Self;
    }
}

/// An integer or floating-point number of 1, 2, 4 or 8 bytes.
pub trait Word: sealed::Bits + Copy + Send + Sync {}

/// A [`Word`] that has atomic arithmetic.
pub trait Integer: Word {
    /// The standard library's atomic of this type.
    type Atomic;
}

macro_rules! words {
    ($($type:ident $bits:ident $($atomic:ident)?,)*) => {$(
        impl sealed::Bits for $type {
            #[inline]
            fn to_word(self) -> u64 {
                $bits::from_ne_bytes(self.to_ne_bytes()).into()
            }

            #[inline]
            fn from_word(word: u64) -> Self {
                Self::from_ne_bytes((word as $bits).to_ne_bytes())
            }
        }

        impl Word for $type {}

        $(impl Integer for $type {
            type Atomic = $atomic;
        })?
    )*};
}

words! {
    u8 u8 AtomicU8, u16 u16 AtomicU16, u32 u32 AtomicU32, u64 u64 AtomicU64, usize u64 AtomicUsize,
    i8 u8 AtomicI8, i16 u16 AtomicI16, i32 u32 AtomicI32, i64 u64 AtomicI64, isize u64 AtomicIsize,
    f32 u32, f64 u64,
}
