//! ODRP's memory node: its data structures, and the chains of work requests that serve them.
//!
//! A [`Pool`] is one shared file with the pages, the [`FreeQueue`] and each client's translation
//! tables. An [`Engine`] runs one connection's chains on the emulated RNIC, in a thread of the node
//! or, for `shm:`, of the client.
//!
//! A chain can stop for good between any two requests, because the thread that runs it can be
//! killed. So a page on its way between queue and table is always in at least one of them: its
//! queue element bears the client's tag until the move is over.

mod assembler;
mod call;
mod chains;
mod engine;
mod free_queue;
mod pool;
mod wiring;

pub use call::{Call, Caller, Chain, Recycle, Refusal};
pub use engine::Engine;
pub use free_queue::FreeQueue;
pub use pool::{Account, ClientId, Geometry, MAX_CLIENTS, PageAddr, Pool};
