//! Proof that a process has ended.
//!
//! Nothing on the server can give it: a process that is stopped, cut off or refused looks the same
//! there. So each process holds an abstract Unix socket of its name, which its kernel closes on any
//! kind of exit and on `exec`. Whoever shares that kernel and network namespace can look for it.

use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{fs, io};

use serde::{Deserialize, Serialize};

/// Where a socket's name means something.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scope {
    boot: String,
    /// The number is used again only after every socket in the namespace has been closed.
    network: u64,
}

impl Scope {
    /// The calling thread's.
    pub(crate) fn here() -> Option<Self> {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().into();
        Some(Self { boot, network: fs::metadata("/proc/thread-self/ns/net").ok()?.ino() })
    }
}

/// The socket that shows `name` to be alive for as long as it is open.
pub(crate) fn claim(name: &str) -> io::Result<OwnedFd> {
    UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name)?).map(OwnedFd::from)
}

/// Whether anyone in this scope has claimed `name`, if that can be told.
pub(crate) fn is_claimed(name: &str) -> Option<bool> {
    let (socket, address) =
        (UnixDatagram::unbound().ok()?, SocketAddr::from_abstract_name(name).ok()?);
    match socket.connect_addr(&address) {
        Ok(()) => Some(true),
        Err(error) => (error.kind() == io::ErrorKind::ConnectionRefused).then_some(false),
    }
}
