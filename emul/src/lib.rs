//! Hardware that nobody can buy, emulated as state machines with no I/O and no clock.

#![forbid(unsafe_code)]
#![warn(unreachable_pub)]

pub mod mec;
pub mod record_unit;
pub mod rnic;
