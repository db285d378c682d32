//! The system calls of x86-64 Linux: where [`code`] makes them, and which memory each touches.

#![forbid(unsafe_code)]
#![warn(unreachable_pub)]

mod call;
pub mod code;
mod table;

pub use call::{Access, Argument, Buffer, Call, Effect};
pub use table::{NUMBER_LIMIT, describe};
