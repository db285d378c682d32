//! Everything that speaks to the kernel or leans on glibc.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
compile_error!("far runs on x86-64 Linux with glibc");

pub mod addr;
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
