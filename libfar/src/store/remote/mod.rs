//! The client of a memory node.
//!
//! A [`Session`] holds the process's place on the node. Its channels run the chains themselves on
//! a mapped pool (`shm:`), or send their calls to the node in frames (`tcp://`).

mod endpoint;
mod framed;
mod session;
mod shm;
mod tcp;

use std::os::fd::AsFd;
use std::sync::Arc;

use endpoint::Endpoint;
use framed::FramedChannel;
use session::Session;
use shm::{MappedPool, ShmChannel};
use tcp::TcpLink;

use super::lines::MappedPages;
use super::odrp::Pool;
use super::wire::{Answer, Intent, Status};
use super::{Channel, Inheritance, Lane, Store, StoreError};
use crate::config::{Config, NodeUrl};

/// Becomes a client of a node.
pub fn open(url: &NodeUrl, config: &Config) -> Result<Box<dyn Store>, StoreError> {
    let (session, pool_file) = Session::open(Endpoint::resolve(url, config)?)?;
    let transport = match pool_file {
        Some(file) => Pool::map(file.as_fd(), session.terms.geometry)
            .map(|pool| Transport::Shm(Arc::new(pool)))
            .map_err(|errno| {
                StoreError::Failed(format!("cannot map the pool of {url}: {errno}"))
            })?,
        None => Transport::Tcp,
    };
    Ok(Box::new(Remote { session: Arc::new(session), transport }))
}

/// Asks a node how it is.
pub fn status(url: &NodeUrl, config: &Config) -> Result<Status, StoreError> {
    let mut endpoint = Endpoint::resolve(url, config)?;
    match endpoint.first_contact(&Intent::Status)? {
        (_, Answer::Status(status)) => Ok(status),
        _ => Err(endpoint.unusable(&endpoint::unexpected())),
    }
}

#[derive(Clone)]
enum Transport {
    Shm(Arc<Pool>),
    Tcp,
}

struct Remote {
    session: Arc<Session>,
    transport: Transport,
}

impl Remote {
    fn mapped(&self, pool: &Arc<Pool>) -> MappedPool {
        MappedPool { pool: pool.clone(), session: self.session.clone() }
    }
}

impl Store for Remote {
    fn slots(&self) -> u32 {
        self.session.terms.geometry.slots() as u32
    }

    fn channel(&self, lane: Lane) -> Result<Box<dyn Channel>, StoreError> {
        let session = self.session.clone();
        Ok(match &self.transport {
            Transport::Shm(pool) => Box::new(ShmChannel::new(self.mapped(pool))),
            Transport::Tcp => Box::new(FramedChannel::<TcpLink>::new(session, lane, ())),
        })
    }

    fn snapshot(&self) -> Result<Inheritance, StoreError> {
        self.session.fork()
    }

    fn inherit(&self, inheritance: Inheritance) -> Result<Box<dyn Store>, StoreError> {
        let session = Arc::new(self.session.inherit(inheritance)?);
        Ok(Box::new(Self { session, transport: self.transport.clone() }))
    }

    fn has_lines(&self) -> bool {
        true
    }

    fn mapped_pages(&self) -> Option<Arc<dyn MappedPages>> {
        let Transport::Shm(pool) = &self.transport else { return None };
        Some(Arc::new(self.mapped(pool)))
    }

    fn maintain(&self) {
        self.session.maintain();
    }

    fn probe(&self) -> Result<(), StoreError> {
        self.session.probe()
    }
}
