//! What a memory node and its clients share, and the clients themselves. From the bottom up:
//! ODRP's pool and chains, the wire protocol, one-sided access, and the client as a store.

#![warn(unreachable_pub)]

pub mod odrp;

pub mod wire;

#[cfg(feature = "verbs")]
pub mod one_sided;

pub mod client;
