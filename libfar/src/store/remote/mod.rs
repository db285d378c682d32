//! The client of a memory node.
//!
//! A [`Session`] holds the process's place on the node. Its channels run the chains themselves on
//! a mapped pool (`shm:`), send their calls to the node in frames (`tcp://`, `rdma://`), or reach
//! into its memory with verbs (`rdma://` in one-sided mode).

mod endpoint;
mod framed;
mod one_sided;
mod rdma;
mod session;
mod shm;
mod tcp;

use std::os::fd::AsFd;
use std::sync::Arc;

use endpoint::Endpoint;
use framed::FramedChannel;
use one_sided::OneSidedChannel;
use rdma::{Nic, RdmaLink};
use session::Session;
use shm::{MappedPool, ShmChannel};
use tcp::TcpLink;

use super::lines::MappedPages;
use super::odrp::Pool;
use super::one_sided::Translations;
use super::wire::{Answer, Intent, Status, Terms};
use super::{Channel, Inheritance, Lane, Store, StoreError, verbs};
use crate::config::{Config, NodeUrl};
use far_sys::addr::WINDOW_PAGES;

/// Becomes a client of a node.
pub fn open(url: &NodeUrl, config: &Config) -> Result<Box<dyn Store>, StoreError> {
    let endpoint = Endpoint::resolve(url, config)?;
    if let NodeUrl::Rdma(..) = url {
        verbs::load().map_err(|error| endpoint.unusable(&error))?;
    }
    let (session, pool_file) = Session::open(endpoint)?;
    let Terms { geometry, quota, .. } = session.terms;
    let unusable = |error| session.endpoint.unusable(&error);
    let transport = match (url, pool_file) {
        (_, Some(file)) => {
            Pool::map(file.as_fd(), geometry).map(|pool| Transport::Shm(Arc::new(pool))).map_err(
                |errno| StoreError::Failed(format!("cannot map the pool of {url}: {errno}")),
            )?
        }
        (NodeUrl::Rdma(_, options), _) => {
            let nic = Nic::new(session.local_address().map_err(unusable)?, options.clone());
            nic.check().map_err(unusable)?;
            if options.one_sided {
                // The node has to pin this table, so it is no longer than it need be.
                let slots = (geometry.pages.next_multiple_of(WINDOW_PAGES) * config.stores().len())
                    .min(geometry.slots());
                Transport::OneSided(nic, Arc::new(Translations::new(slots as u32, quota)?))
            } else {
                Transport::Rdma(nic)
            }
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
    Rdma(Arc<Nic>),
    OneSided(Arc<Nic>, Arc<Translations>),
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
        match &self.transport {
            Transport::OneSided(_, translations) => translations.slots(),
            _ => self.session.terms.geometry.slots() as u32,
        }
    }

    fn channel(&self, lane: Lane) -> Result<Box<dyn Channel>, StoreError> {
        let session = self.session.clone();
        Ok(match &self.transport {
            Transport::Shm(pool) => Box::new(ShmChannel::new(self.mapped(pool))),
            Transport::Tcp => Box::new(FramedChannel::<TcpLink>::new(session, lane, ())),
            Transport::Rdma(nic) => {
                Box::new(FramedChannel::<RdmaLink>::new(session, lane, nic.clone()))
            }
            Transport::OneSided(nic, translations) => {
                Box::new(OneSidedChannel::new(session, nic.clone(), translations.clone(), lane))
            }
        })
    }

    fn snapshot(&self) -> Result<Inheritance, StoreError> {
        if let Transport::Rdma(nic) | Transport::OneSided(nic, _) = &self.transport {
            // A fault that opened it during the fork would leave the child a lock of libibverbs.
            nic.device().map_err(|error| self.session.endpoint.unusable(&error))?;
        }
        let mut inheritance = self.session.fork()?;
        if let Transport::OneSided(_, translations) = &self.transport {
            translations.bequeath(&mut inheritance.token);
        }
        Ok(inheritance)
    }

    fn inherit(&self, mut inheritance: Inheritance) -> Result<Box<dyn Store>, StoreError> {
        let transport = match &self.transport {
            Transport::Rdma(nic) => Transport::Rdma(nic.for_child()),
            Transport::OneSided(nic, translations) => {
                let translations = translations.inherit(&mut inheritance.token)?;
                Transport::OneSided(nic.for_child(), Arc::new(translations))
            }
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
