//! The runtime behind `far`. The modules are layers, listed from the bottom up: each uses only
//! those before it. `docs/architecture.md` follows a fault through them.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
compile_error!("far runs on x86-64 Linux with glibc");

pub mod addr;

pub mod os;

pub mod config;

pub mod store;

pub mod stats;

pub mod panel;

pub mod policy;

pub mod trace;

pub mod replay;

pub mod twin;

pub mod pager;

pub mod space;

pub mod runtime;

pub mod api;

pub use api::*;
