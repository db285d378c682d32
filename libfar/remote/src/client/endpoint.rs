//! Where a node is, and how to be let in.

use std::io;
use std::io::ErrorKind::{
    BrokenPipe, ConnectionRefused, ConnectionReset, InvalidData, NotFound, PermissionDenied,
    UnexpectedEof,
};
use std::time::Duration;

use far_config::{Key, NodeUrl};
use far_store::connection::{Connection, Limit};
use far_store::{StoreError, resolver};
use socket2::SockAddr;

use crate::wire::{Answer, Intent, Mode, handshake};

/// A node. Its name is looked up once, so that a forked child never needs the resolver.
#[derive(Clone)]
pub(super) struct Endpoint {
    pub url: NodeUrl,
    /// How long the first contact may take.
    pub timeout: Duration,
    /// After the first contact, the first of these is the one that answered.
    addresses: Vec<SockAddr>,
    key: Option<Key>,
}

pub(super) fn unexpected() -> io::Error {
    io::Error::new(InvalidData, "its reply makes no sense")
}

impl Endpoint {
    pub(super) fn resolve(
        url: &NodeUrl,
        key: Option<Key>,
        timeout: Duration,
    ) -> Result<Self, StoreError> {
        let addresses = match url {
            NodeUrl::Shm(path) => SockAddr::unix(path).map(|address| vec![address]),
            NodeUrl::Tcp(place) | NodeUrl::Rdma(place, _) => resolver::resolve(place, timeout)
                .map(|found| found.into_iter().map(SockAddr::from).collect()),
        };
        let addresses = addresses.map_err(|error| {
            StoreError::of_opening(&error, format!("cannot find {url}: {error}; check the name"))
        })?;
        Ok(Self { url: url.clone(), timeout, addresses, key })
    }

    pub(super) fn is_shm(&self) -> bool {
        matches!(self.url, NodeUrl::Shm(_))
    }

    pub(super) fn is_local(&self) -> bool {
        self.addresses[0].as_socket().is_none_or(|it| it.ip().to_canonical().is_loopback())
    }

    pub(super) fn mode(&self) -> Mode {
        match &self.url {
            NodeUrl::Shm(_) => Mode::Shm,
            NodeUrl::Tcp(_) => Mode::Tcp,
            NodeUrl::Rdma(_, options) if options.one_sided => Mode::RdmaOneSided,
            NodeUrl::Rdma(..) => Mode::RdmaChain,
        }
    }

    /// Tries each address of the node's name, and keeps to the one that answers.
    pub(super) fn first_contact(
        &mut self,
        intent: &Intent,
    ) -> Result<(Connection, Answer), StoreError> {
        let limit = Limit::Silence(self.timeout / self.addresses.len() as u32);
        let mut hang_ups = 0;
        loop {
            let error = match self.connect(intent, limit.clone()) {
                Ok(contact) => return Ok(contact),
                Err(error) => error,
            };
            match error.kind() {
                // So it goes if we are stopped in the middle of the handshake.
                UnexpectedEof | ConnectionReset | BrokenPipe if hang_ups < 2 => hang_ups += 1,
                kind if kind != PermissionDenied && self.addresses.len() > 1 => {
                    self.addresses.remove(0);
                }
                _ => return Err(self.unusable(&error)),
            }
        }
    }

    pub(super) fn connect(
        &self,
        intent: &Intent,
        limit: Limit,
    ) -> io::Result<(Connection, Answer)> {
        let connection = Connection::to(&self.addresses[0], limit)?;
        let answer = handshake::introduce(&connection, self.key.as_ref(), intent)?;
        Ok((connection, answer))
    }

    /// Says why the node cannot be used at all, and what to do.
    pub(super) fn unusable(&self, error: &io::Error) -> StoreError {
        let url = &self.url;
        let fix = match (error.kind(), error.raw_os_error()) {
            (ConnectionRefused | NotFound, _) => {
                format!("; start it with `far serve --listen {url} --size SIZE`")
            }
            (PermissionDenied, Some(_)) => "; ask its owner for access".into(),
            (PermissionDenied, None) => String::new(),
            _ => "; check the address, and that `far serve` is running there".into(),
        };
        StoreError::of_opening(error, format!("cannot use the node {url}: {error}{fix}"))
    }
}
