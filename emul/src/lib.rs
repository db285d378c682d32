//! Hardware that nobody can buy, emulated as state machines with no I/O and no clock.

pub mod mec;
pub mod record_unit;
pub mod rnic;
