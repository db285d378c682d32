//! The client of a memory node.
//!
//! A [`Session`] holds the process's place on the node. Its channels run the chains themselves on
//! a mapped pool (`shm:`), send their calls to the node in frames (`tcp://`, `rdma://`), or reach
//! into its memory with verbs (`rdma://` in one-sided mode).

mod endpoint;
mod framed;
#[cfg(feature = "verbs")]
mod one_sided;
#[cfg(feature = "verbs")]
mod rdma;
mod session;
mod shm;
mod tcp;
#[cfg(feature = "verbs")]
mod verbs;

use std::os::fd::AsFd;
use std::sync::Arc;

use endpoint::Endpoint;
use framed::FramedChannel;
use session::Session;
use shm::{MappedPool, ShmChannel};
use tcp::TcpLink;

use crate::odrp::Pool;
use crate::wire::{Answer, Intent, Status};
use far_config::{Config, NodeUrl};
use far_store::lines::MappedPages;
use far_store::{Channel, Inheritance, Lane, Store, StoreError};

/// Becomes a client of a node.
pub fn open(url: &NodeUrl, config: &Config) -> Result<Box<dyn Store>, StoreError> {
    let endpoint = Endpoint::resolve(url, config)?;
    if let NodeUrl::Rdma(..) = url {
        #[cfg(feature = "verbs")]
        far_verbs::load().map_err(|error| endpoint.unusable(&error))?;
        if cfg!(not(feature = "verbs")) {
            return Err(StoreError::not_built(url, "verbs"));
        }
    }
    let (session, pool_file) = Session::open(endpoint)?;
    let transport = match (url, pool_file) {
        (_, Some(file)) => {
            let pool = Pool::map(file.as_fd(), session.terms.geometry).map_err(|errno| {
                StoreError::Failed(format!("cannot map the pool of {url}: {errno}"))
            })?;
            Transport::Shm(Arc::new(pool))
        }
        #[cfg(feature = "verbs")]
        (NodeUrl::Rdma(_, options), _) => {
            Transport::Verbs(verbs::Transport::open(&session, options, config.stores().len())?)
        }
        _ => Transport::Tcp,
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
    #[cfg(feature = "verbs")]
    Verbs(verbs::Transport),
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
        #[cfg(feature = "verbs")]
        if let Transport::Verbs(verbs) = &self.transport
            && let Some(slots) = verbs.slots()
        {
            return slots;
        }
        self.session.terms.geometry.slots() as u32
    }

    fn channel(&self, lane: Lane) -> Result<Box<dyn Channel>, StoreError> {
        let session = self.session.clone();
        Ok(match &self.transport {
            Transport::Shm(pool) => Box::new(ShmChannel::new(self.mapped(pool))),
            Transport::Tcp => Box::new(FramedChannel::<TcpLink>::new(session, lane, ())),
            #[cfg(feature = "verbs")]
            Transport::Verbs(verbs) => verbs.channel(session, lane),
        })
    }

    fn snapshot(&self) -> Result<Inheritance, StoreError> {
        #[cfg(feature = "verbs")]
        if let Transport::Verbs(verbs) = &self.transport {
            return verbs.snapshot(&self.session);
        }
        self.session.fork()
    }

    #[cfg_attr(not(feature = "verbs"), expect(unused_mut))]
    fn inherit(&self, mut inheritance: Inheritance) -> Result<Box<dyn Store>, StoreError> {
        let transport = match &self.transport {
            #[cfg(feature = "verbs")]
            Transport::Verbs(verbs) => Transport::Verbs(verbs.inherit(&mut inheritance.token)?),
            shared => shared.clone(),
        };
        Ok(Box::new(Self { session: Arc::new(self.session.inherit(inheritance)?), transport }))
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

    fn server_id(&self) -> Option<[u8; 16]> {
        Some(self.session.terms.node)
    }

    fn probe(&self) -> Result<(), StoreError> {
        self.session.probe()
    }
}
