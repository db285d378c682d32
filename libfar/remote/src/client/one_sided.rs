//! A channel that reaches into the node's memory itself.

use std::io;
use std::sync::Arc;

use super::rdma::{self, Nic};
use super::session::Session;
use crate::one_sided::{FreeList, Mover, Tag, Translations, Verbs};
use crate::wire::{Attach, RdmaUse};
use far_store::connection::Connection;
use far_store::lines::{LineReport, LineRequest};
use far_store::{CHANNEL_BUFFER_PAGES, Channel, Completion, Lane, Request, StoreError};
use far_sys::addr::Page;
use far_verbs::{Buffer, QueuePair, Verb};

/// A queue pair that is replaced when it breaks.
struct Reconnecting {
    attached: Option<(QueuePair, Connection)>,
    buffer: Buffer,
    session: Arc<Session>,
    nic: Arc<Nic>,
    channel: u32,
    slots: u32,
}

impl Reconnecting {
    fn attach(&mut self) -> io::Result<()> {
        if self.attached.is_none() {
            let attach = Attach::new(self.session.terms.ticket, self.channel, 0);
            let purpose = RdmaUse::OneSided { slots: self.slots };
            self.attached =
                Some(rdma::connect(&self.session, &self.nic.device()?, attach, purpose, None)?);
        }
        Ok(())
    }

    fn attempt(&mut self, verbs: &[Verb]) -> io::Result<()> {
        self.attach()?;
        let (queue, oob) = self.attached.as_mut().expect("attached above");
        queue.run(&self.buffer, verbs, &oob.limit, Some(oob)).inspect_err(|_| self.attached = None)
    }
}

impl Verbs for Reconnecting {
    fn buffer(&mut self) -> &mut [Page] {
        &mut self.buffer
    }

    fn run(&mut self, verbs: &[Verb]) -> Result<(), StoreError> {
        self.session.clone().persist(|| self.attempt(verbs))
    }

    fn run_once(&mut self, verbs: &[Verb]) -> Result<(), StoreError> {
        self.attached.take_if(|(_, oob)| oob.try_read(&mut [0]).is_err());
        let session = self.session.clone();
        session.persist(|| self.attach())?;
        self.attempt(verbs).map_err(|error| {
            let url = &session.endpoint.url;
            StoreError::Failed(format!("an atomic update on {url} was cut short: {error}"))
        })
    }
}

pub(super) struct OneSidedChannel {
    session: Arc<Session>,
    nic: Arc<Nic>,
    translations: Arc<Translations>,
    lane: Lane,
    /// Made on first use, since it pins memory.
    mover: Option<Mover<Reconnecting>>,
}

impl OneSidedChannel {
    pub(super) fn new(
        session: Arc<Session>,
        nic: Arc<Nic>,
        translations: Arc<Translations>,
        lane: Lane,
    ) -> Self {
        Self { session, nic, translations, lane, mover: None }
    }

    fn mover(&mut self) -> Result<&mut Mover<Reconnecting>, StoreError> {
        if let Some(mover) = self.mover.take() {
            return Ok(self.mover.insert(mover));
        }
        let (session, nic, translations) =
            (self.session.clone(), self.nic.clone(), self.translations.clone());
        let pages = if self.lane == Lane::Demand { 2 } else { CHANNEL_BUFFER_PAGES };
        let buffer = session.persist(|| Buffer::private(&nic.device()?, pages))?;
        let (channel, slots) = (session.next_channel(), translations.slots());
        let free_list =
            FreeList::new(session.terms.geometry, Tag::new(session.terms.ticket.client, channel));
        let link =
            Reconnecting { attached: None, buffer, session: session.clone(), nic, channel, slots };
        let refused = Box::new(move |refusal| session.refused(refusal));
        Ok(self.mover.insert(Mover { link, free_list, translations, refused }))
    }
}

impl Channel for OneSidedChannel {
    fn submit(&mut self, _batch: &[Request<'_>]) {}

    fn complete(&mut self, batch: &[Request<'_>], report: &mut dyn FnMut(Completion<'_>)) {
        match self.mover() {
            Ok(mover) => {
                mover.execute(batch, report);
                self.session.release_frozen(batch, report);
            }
            Err(error) => (0..batch.len())
                .for_each(|index| report(Completion::Failed { index, error: &error })),
        }
    }

    fn complete_lines(&mut self, batch: &[LineRequest], report: LineReport<'_>) {
        match self.mover() {
            Ok(mover) => mover.execute_lines(batch, report),
            Err(error) => (0..batch.len()).for_each(|index| report(index, Err(&error))),
        }
    }
}
