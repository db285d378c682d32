//! What a memory node and its clients say to each other.
//!
//! Every connection starts with a [`handshake`], in which the client gives its [`Intent`]. A
//! process has one control connection, which has the heartbeat, one whose end tells the node of
//! its exit, and one for each channel, which carries [`frame`]s.

pub mod frame;
pub mod handshake;
mod message;

pub use message::{
    Answer, Attach, ClientStatus, Control, Identity, Intent, Mode, Peer, RdmaOffer, RdmaUse,
    Status, Terms, Ticket,
};

/// Changes whenever an older peer would misread anything, the layout of the pool included.
pub const VERSION: u32 = 1;
