//! An RDMA network card that runs chains of work requests by itself, as a ConnectX-5 can.
//!
//! The card is a general executor. Its programs are rings of [`Request`]s in host memory, whose
//! big-endian fields earlier requests may overwrite. It copies a request out of memory when an
//! ENABLE releases it, so a change counts only if it comes before that ENABLE. Every access that a
//! request makes is checked against a [`Domain`] of registered regions.
//!
//! Requests act on the card's own host, through a loopback connection, except for an outbound
//! WRITE, which goes to the peer.

mod memory;
mod queue_pair;
mod request;

pub use memory::{Access, Bus, Domain, Key, Region, Span};
pub use queue_pair::{Progress, QueuePair, Queues};
pub use request::{Field, Local, Opcode, Request, masked_add};

/// Why a queue pair stopped. It stays stopped until it is [restarted](QueuePair::restart).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// An access lay outside the region of its key, or needed a right that the region lacks.
    Protection(Key),
    /// An atomic operation named an address that is not a multiple of 8.
    Misaligned,
    /// A message did not fit the buffers of its RECV.
    Length,
    /// A message came while the doorbell record showed no RECV.
    NotReady,
    /// An ENABLE went backwards, or further ahead than the queue is long.
    Overrun,
    /// A request made no sense where it stood.
    BadRequest,
}

#[cfg(test)]
mod tests;
