//! Everything that speaks to the kernel or leans on glibc. Most of the crate's `unsafe` is here.

pub mod host_memory;
pub mod mapping;
pub mod mm;
pub mod raw;
