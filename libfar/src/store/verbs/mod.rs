//! Reliable connections over libibverbs, on InfiniBand or RoCE.
//!
//! The library is loaded only for an `rdma://` store, so far starts without rdma-core.
//! Two [`Queue`]s are joined by exchanging their [`Peer`] descriptions over a TCP connection, which
//! then stays open so that each side learns at once of the other's death.

mod device;
mod library;
mod memory;
mod port;
mod queue;
mod sys;
mod verb;

pub use device::Device;
pub use library::load;
pub use memory::{Buffer, Registration, Window};
pub use queue::{Peer, Queue};
pub use verb::{Counts, Target, Verb};
