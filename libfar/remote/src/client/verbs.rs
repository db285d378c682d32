//! A process's way to a node over RDMA, in either mode.

use std::sync::Arc;

use far_config::RdmaOptions;
use far_store::{Channel, Inheritance, Lane, StoreError};
use far_sys::addr::WINDOW_PAGES;

use super::framed::FramedChannel;
use super::one_sided::OneSidedChannel;
use super::rdma::{Nic, RdmaLink};
use super::session::Session;
use crate::one_sided::Translations;
use crate::wire::Terms;

#[derive(Clone)]
pub(super) struct Transport {
    nic: Arc<Nic>,
    /// There in one-sided mode.
    translations: Option<Arc<Translations>>,
}

impl Transport {
    /// `share` is how many stores the swap space is striped over.
    pub(super) fn open(
        session: &Session,
        options: &RdmaOptions,
        share: usize,
    ) -> Result<Self, StoreError> {
        let unusable = |error| session.endpoint.unusable(&error);
        let nic = Nic::new(session.local_address().map_err(unusable)?, options.clone());
        nic.check().map_err(unusable)?;
        let Terms { geometry, quota, .. } = session.terms;
        // The node has to pin this table, so it is no longer than it need be.
        let slots = (geometry.pages.next_multiple_of(WINDOW_PAGES) * share).min(geometry.slots());
        let translations = options.one_sided.then(|| Translations::new(slots as u32, quota));
        Ok(Self { nic, translations: translations.transpose()?.map(Arc::new) })
    }

    /// How many slots there are, if that is fewer than the node has.
    pub(super) fn slots(&self) -> Option<u32> {
        self.translations.as_ref().map(|translations| translations.slots())
    }

    pub(super) fn channel(&self, session: Arc<Session>, lane: Lane) -> Box<dyn Channel> {
        let nic = self.nic.clone();
        match self.translations.clone() {
            Some(translations) => Box::new(OneSidedChannel::new(session, nic, translations, lane)),
            None => Box::new(FramedChannel::<RdmaLink>::new(session, lane, nic)),
        }
    }

    pub(super) fn snapshot(&self, session: &Session) -> Result<Inheritance, StoreError> {
        // A fault that opened it during the fork would leave the child a lock of libibverbs.
        self.nic.device().map_err(|error| session.endpoint.unusable(&error))?;
        let mut inheritance = session.fork()?;
        self.translations.iter().for_each(|it| it.export(&mut inheritance.token));
        Ok(inheritance)
    }

    pub(super) fn inherit(&self, token: &mut Vec<u8>) -> Result<Self, StoreError> {
        let translations = self.translations.as_ref().map(|it| it.inherit(token)).transpose()?;
        Ok(Self { nic: self.nic.for_child(), translations: translations.map(Arc::new) })
    }
}
