//! The messages of the control path. They travel as JSON, after their length.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::odrp::{ClientId, Geometry};

/// A queue pair, as its other end needs to know it.
#[cfg(feature = "verbs")]
pub type Peer = far_verbs::Peer;
/// A queue pair, which this build cannot use.
#[cfg(not(feature = "verbs"))]
pub type Peer = serde_json::Value;

/// Proves that a connection belongs to a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    /// The client.
    pub client: ClientId,
    /// Random, so that no other client knows it, nor this node after a restart.
    pub secret: [u8; 16],
}

/// What a client says about itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    /// The program's name.
    pub program: String,
    /// Its process id on its own machine.
    pub pid: u32,
    /// How it will move pages.
    pub mode: Mode,
}

/// How a client moves pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// It runs the chains itself, on the mapped pool.
    Shm,
    /// In frames over TCP.
    Tcp,
    /// In frames over RDMA.
    RdmaChain,
    /// With its own READs, WRITEs and atomics.
    RdmaOneSided,
}

impl Mode {
    /// As JSON spells it.
    pub fn name(self) -> &'static str {
        ["shm", "tcp", "rdma-chain", "rdma-one-sided"][self as usize]
    }
}

/// What a connection is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Intent {
    /// To be the control connection of a new client.
    Open(Identity),
    /// To be that of a new client which shares a snapshot with this one.
    Fork(Ticket),
    /// To replace a control connection that broke.
    Resume(Ticket),
    /// To carry a channel's frames, in place of any connection that did before.
    Attach(Attach),
    /// To ask for the [`Status`].
    Status,
    /// The same, after the node has begun or ceased to drain.
    Drain(bool),
}

/// A request for a channel.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attach {
    /// Whose.
    pub ticket: Ticket,
    /// The client's number for the channel, from 1.
    pub channel: u32,
    /// The oldest frame that has not been answered.
    pub first_frame: u32,
    /// The queue pair that is to carry the traffic, in place of this connection.
    pub rdma: Option<RdmaOffer>,
}

impl Attach {
    /// A channel that is opened only to see that the node still knows the client.
    pub const PROBE: u32 = u32::MAX - 1;
    /// A channel that the client's kernel closes when the process ends, and that stays empty so
    /// that this is never a reset. The client first sends one urgent byte. A proxy, which may close
    /// it for other reasons, does not pass that on. An older node takes it for an idle channel.
    pub const EXIT_WATCH: u32 = u32::MAX - 2;

    /// For a channel on this connection itself.
    pub fn new(ticket: Ticket, channel: u32, first_frame: u32) -> Self {
        Self { ticket, channel, first_frame, rdma: None }
    }
}

/// The client's end of an RDMA connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RdmaOffer {
    /// Its queue pair.
    pub peer: Peer,
    /// What that is for.
    pub purpose: RdmaUse,
    /// How long the NICs may go on retrying.
    #[serde(rename = "patience")]
    pub timeout: Duration,
}

/// What a queue pair is for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum RdmaUse {
    /// Frames come by SEND, and replies go by WRITE to the buffers of the client's window in turn.
    Frames {
        /// How many buffers there are.
        #[serde(rename = "berths")]
        buffers: usize,
        /// The size of each.
        pages: usize,
    },
    /// The node opens the free list, the pages and the client's table.
    OneSided {
        /// How much of the table.
        slots: u32,
    },
}

/// What a client is given.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// Random, and the same for all clients of this node.
    pub node: [u8; 16],
    /// For its further connections.
    pub ticket: Ticket,
    /// From which it works out the addresses of its table entries.
    pub geometry: Geometry,
    /// The most pages that it may hold.
    pub quota: u64,
    /// How long its pages are kept once its control connection has broken.
    pub grace: Duration,
}

/// The node's reply to an [`Intent`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Answer {
    /// To a control connection. After an `Open` on `shm:`, the pool's descriptor follows.
    Client(Terms),
    /// To a channel, with the node's queue pair if one was offered.
    Attached(Option<Peer>),
    /// To a question.
    Status(Status),
    /// No, for a reason that names the fix.
    Refused(String),
}

/// A request on the control connection. The node answers each with one byte, which is 1 while
/// it drains.
#[derive(Debug, Serialize, Deserialize)]
pub enum Control {
    /// Unmap these frozen slots.
    Release(Vec<u32>),
    /// A forked child has this process id.
    #[serde(rename = "Born")]
    Pid(u32),
    /// Take everything back now, with no grace period.
    Leave,
    /// This child of ours is dead, and needs no grace period.
    #[serde(rename = "Bury")]
    Exited(Ticket),
    /// Just answer.
    Ping,
}

impl Control {
    /// The most slots in a release.
    pub const MAX_SLOTS: usize = 4096;
    /// The size limit of a request.
    pub const MAX_BYTES: usize = 64 << 10;
}

/// A node's report on itself. `far status --json` prints this. Pages are 4 KiB.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// How much it lends.
    pub capacity_bytes: u64,
    /// The same in pages.
    pub capacity_pages: u64,
    /// The pages that are not free. One that a fork shares counts once.
    pub pages_used: u64,
    /// The most pages that one client may hold, if there is a limit.
    pub quota_pages: Option<u64>,
    /// How many requests of each kind its threads have handled.
    pub requests: BTreeMap<String, u64>,
    /// How many of them it turned down.
    pub refusals: u64,
    /// The CPU time of its process.
    pub cpu_seconds: f64,
    /// Whether it takes no new clients, and asks the others to move their pages.
    #[serde(default)]
    pub draining: bool,
    /// Its clients.
    pub clients: Vec<ClientStatus>,
}

/// One client in a [`Status`].
#[derive(Debug, Serialize, Deserialize)]
pub struct ClientStatus {
    /// The node's number for it.
    pub id: u16,
    /// The program's name, as the client gave it.
    pub program: String,
    /// Its process id on its own machine.
    pub pid: u32,
    /// Its address, or `shm`.
    pub peer: String,
    /// How it moves pages.
    pub mode: Mode,
    /// False during the grace period.
    pub connected: bool,
    /// The pages in its tables, shared ones included.
    pub pages_used: u64,
}
