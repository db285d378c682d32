//! Which of a process's forked children are gone.
//!
//! A server cannot tell a death from a broken connection, and must wait before it frees anything.
//! The parent can tell, and so saves a job that forks often from piling up snapshots.

use std::io::{self, PipeReader};
use std::os::fd::{AsFd, OwnedFd};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::StoreError;

/// Beyond this many living children, the rest are left to the server.
const MOST_WATCHED: usize = 64;

/// The children, each known by a `T`.
pub struct ChildWatch<T>(Vec<(PipeReader, T)>);

impl<T> Default for ChildWatch<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// A pipe between a parent and a child that is yet to be made.
pub struct LivenessPipe(PipeReader, OwnedFd);

impl LivenessPipe {
    /// Makes one.
    pub fn new() -> Result<Self, StoreError> {
        let failed = |error| StoreError::Failed(format!("cannot make a pipe: {error}"));
        io::pipe().map(|(ours, theirs)| Self(ours, theirs.into())).map_err(failed)
    }
}

impl<T> ChildWatch<T> {
    /// Returns the end that the child must keep open for as long as it uses the store.
    pub fn watch(&mut self, LivenessPipe(ours, theirs): LivenessPipe, child: T) -> OwnedFd {
        if self.0.len() < MOST_WATCHED {
            self.0.push((ours, child));
        }
        theirs
    }

    /// Those that have ended, called exec or never been made, since the last call.
    pub fn exited(&mut self) -> Vec<T> {
        let is_closed = |(pipe, _): &mut (PipeReader, T)| {
            poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO) == Ok(1)
        };
        self.0.extract_if(.., is_closed).map(|(_, child)| child).collect()
    }
}
