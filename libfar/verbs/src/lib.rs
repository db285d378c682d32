//! Reliable connections over libibverbs, on InfiniBand or RoCE.
//!
//! The library is loaded only for an `rdma://` store, so far starts without rdma-core.
//! Two [`QueuePair`]s are joined by exchanging their [`Peer`] descriptions over a TCP connection,
//! which then stays open so that each side learns at once of the other's death.

#![warn(unreachable_pub)]

mod device;
mod library;
mod memory;
mod path;
mod port;
mod queue_pair;
mod sys;
mod verb;

pub use device::Device;
pub use library::{check_after_fork, load};
pub use memory::{Buffer, Registration, Window};
pub use path::{Peer, RETRY_TIME};
pub use queue_pair::QueuePair;
pub use verb::{Counts, Target, Verb};
