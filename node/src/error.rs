//! Why a node cannot start, and why it turns a connection down. Each names the fix.

use std::io::{self, ErrorKind};

use far_config::{Bytes, NodeUrl};
use far_remote::odrp::MAX_CLIENTS;
use nix::errno::Errno;

/// Why a node cannot start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum StartError {
    #[error("cannot listen on {place}: {cause}; {}", listening_fix(cause))]
    Listen { place: String, cause: io::Error },
    #[error(
        "will not listen beyond loopback, on {0}, without a key; give one in FAR_KEY or --key-file"
    )]
    NoKey(NodeUrl),
    #[error("cannot listen on {0}: {1}")]
    Device(NodeUrl, io::Error),
    #[error(
        "cannot lend {size}; give a --size from 4 KiB to {most}, which is what this machine can spare"
    )]
    Size { size: Bytes, most: Bytes },
    #[error("that quota holds no page; give a --quota of at least 4 KiB")]
    Quota,
    #[error(
        "cannot make a pool of {0}: {1}; lower --size, or lift the limits on file size and \
         address space (ulimit -f, -v)"
    )]
    Pool(Bytes, Errno),
    #[error("--allow-one-sided needs --listen rdma://ADDR:PORT")]
    OneSidedWithoutRdma,
    #[error("cannot open the pool to one-sided clients: {0}")]
    OneSided(io::Error),
    #[error("cannot get random bytes: {0}")]
    Random(Errno),
}

fn listening_fix(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::AddrInUse => "stop what uses it, or choose another",
        ErrorKind::AddrNotAvailable => "give an address of this machine",
        ErrorKind::PermissionDenied => {
            "choose a port above 1023, or a directory that you may write"
        }
        ErrorKind::NotFound => "make its directory first",
        _ => "choose another",
    }
}

/// Why a connection is turned down. The client is sent the sentence.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Rejection {
    #[error(
        "it no longer has our pages: it was restarted, or we were cut off for longer than its --grace"
    )]
    Gone,
    #[error("it is being drained; use another node, or run `far drain --cancel` on it")]
    Draining,
    #[error("it has {MAX_CLIENTS} clients already; use another node")]
    TooManyClients,
    #[error("a client may have {0} connections")]
    TooManyConnections(usize),
    #[error("no such channel")]
    NoSuchChannel,
    #[error("it has forgotten a channel that was away too long")]
    ChannelForgotten,
    #[error("that port is for tcp://; use that, or have it --listen on rdma://")]
    NoDevice,
    #[error(
        "it takes no one-sided clients there; start it with --allow-one-sided, or use ?mode=chain"
    )]
    NotOneSided,
    #[error("on the node, {0}")]
    Io(#[from] io::Error),
}
