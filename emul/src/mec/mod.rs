//! Twin-Load's Memory Extending Chips, and enough of a computer around them to run its protocol.
//!
//! ```text
//! Machine: processor cache -> memory controller -> TopChip -> Tree of chips -> DIMMs
//!                                                  bank state table, load value cache, registers
//! ```
//!
//! A DDR read must be answered in a fixed time, which is too short for a tree of chips. So the top
//! chip answers the first read of a line with [`FAKE_LINE`] and starts a fetch, and answers the
//! second with the data. Each line has two addresses, so that both reads get past the cache.

mod address;
mod cache;
mod controller;
mod load_value_cache;
mod machine;
#[cfg(test)]
mod tests;
mod timing;
mod top_chip;
mod tree;

pub use address::{BusAddr, Side};
pub use load_value_cache::{LoadValueCache, Lookup, Ticket};
pub use machine::Machine;
pub use timing::{Picos, Timing};
pub use top_chip::{Counts, Flag, Registers, TopChip};
pub use tree::Tree;

/// Bytes in a line.
pub const LINE_BYTES: usize = 64;
/// The contents of one line.
pub type Line = [u8; LINE_BYTES];
/// The byte that stands in for data which is not there yet.
pub const FAKE_BYTE: u8 = 0x5a;
/// The answer to a first load.
pub const FAKE_LINE: Line = [FAKE_BYTE; LINE_BYTES];
