//! One process's place on the server.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use far_store::StoreError;
use far_store::slot_table::SlotTable;

use super::client::Client;
use super::liveness;
use super::pool::Pool;
use super::references::References;
use super::registry::{self, Name, Owner, Record};
use super::survey::Observer;

pub(crate) struct Tenant {
    pub pool: Arc<Pool>,
    pub name: Name,
    pub owner: Owner,
    /// Each mapped slot's generation.
    pub generations: SlotTable,
    pub references: Mutex<References>,
    /// Others take its closing as proof that we no longer need our pages.
    pub socket: Mutex<Option<OwnedFd>>,
}

impl Tenant {
    /// Writes this process's record. The caller holds the lock on its references.
    pub(crate) fn register(
        &self,
        client: &Client,
        references: &References,
    ) -> Result<(), StoreError> {
        Record::new(&self.name, references, self.owner.clone(), registry::now(client)?)
            .write(client)
    }

    /// Whether this thread is still in the network namespace where our socket is.
    pub(crate) fn is_in_scope(&self) -> bool {
        liveness::is_claimed(&self.name.to_string()) == Some(true)
    }

    pub(crate) fn observer(&self) -> Observer<'_> {
        Observer {
            scope: self.owner.scope.as_ref().filter(|_| self.is_in_scope()),
            address: self.owner.address.as_deref(),
            job: &self.name.job,
            leaving: None,
            timeout: self.pool.settings.timeout,
        }
    }

    /// Lets anyone on this machine delete our pages.
    pub(crate) fn leave(&self) {
        self.pool.health.lose("we have left it");
        self.socket.lock().unwrap().take();
    }
}
