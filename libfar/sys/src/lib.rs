//! Everything that speaks to the kernel or leans on glibc.

#![warn(unreachable_pub)]

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
compile_error!("far runs on x86-64 Linux with glibc");

pub mod addr;
pub mod cache;
pub mod critical_section;
pub mod descriptors;
pub mod diag;
pub mod executable;
pub mod futex;
pub mod glibc;
pub mod heap;
pub mod host_memory;
pub mod inspect;
pub mod kernel;
pub mod loader;
pub mod lock;
pub mod mapping;
pub mod maps;
pub mod mm;
pub mod processes;
pub mod raw;
pub mod sched;
pub mod seccomp;
pub mod segment;
pub mod sparse;
pub mod subprocess;
pub mod tasks;
pub mod thread;
pub mod uffd;
pub mod vm;
pub mod zones;
