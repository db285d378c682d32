//! Finds the `syscall` instructions in x86-64 code, and plans a detour for each.
//!
//! A detour starts with a jump of five bytes, and `syscall` has two. So the jump displaces the
//! instructions next to it as well, or else lies in padding nearby, where a short jump leads.
//! No thread may be in the midst of the code when a plan is carried out.

mod decode;
mod functions;
mod padding;
mod plan;

use std::ops::Range;

pub use functions::Functions;
pub use plan::{Detour, Obstacle, plan};

/// The size of a `syscall` instruction, and of a short jump.
pub const SYSCALL_BYTES: usize = 2;
/// The size of a jump that reaches 2 GiB.
pub const JUMP_BYTES: usize = 5;
/// The most code that a detour displaces before its `syscall`.
pub const MAX_BYTES_BEFORE: usize = 17;
/// The most that it displaces after it.
pub const MAX_BYTES_AFTER: usize = 10;

/// Part of a program or library.
#[derive(Clone, Copy)]
pub struct Segment<'a> {
    /// Where it is loaded.
    pub address: usize,
    /// What it holds.
    pub bytes: &'a [u8],
}

impl<'a> Segment<'a> {
    /// What it holds at these addresses, if it spans them.
    pub fn get(self, addresses: Range<usize>) -> Option<&'a [u8]> {
        let offset = |address: usize| address.checked_sub(self.address);
        self.bytes.get(offset(addresses.start)?..offset(addresses.end)?)
    }

    fn from(self, address: usize) -> Option<&'a [u8]> {
        self.get(address..self.address + self.bytes.len())
    }
}
