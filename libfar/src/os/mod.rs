//! Everything that speaks to the kernel or leans on glibc. Most of the crate's `unsafe` is here.

pub mod descriptors;
pub mod diag;
pub mod futex;
pub mod gate;
pub mod glibc;
pub mod heap;
pub mod host_memory;
pub mod inspect;
pub mod mapping;
pub mod mm;
pub mod raw;
pub mod sched;
pub mod thread;
pub mod uffd;
