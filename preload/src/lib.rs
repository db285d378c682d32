//! The library that `far run` preloads. It only decides whose each call is, and forwards it to the
//! runtime or to the next library in line.

// Every export has the contract of the libc function that it replaces.
#![allow(clippy::missing_safety_doc)]

mod api;
mod detours;
mod heap;
mod io;
mod mapping;
mod next;
mod pins;
mod process;
mod signals;
mod start;

#[global_allocator]
static ALLOCATOR: far_sys::heap::RuntimeHeap = far_sys::heap::RuntimeHeap;
