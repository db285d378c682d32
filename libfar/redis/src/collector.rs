//! Keeps a process's record fresh, and deletes the pages that nobody needs: its own, and those
//! that dead processes of any job have left.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::{Connection, cmd};

use super::Tenant;
use super::client::Client;
use super::references::{CHUNK_SLOTS, Generation, References};
use super::registry::{self, Name, Record, UNWATCHED_LEASE};
use far_store::StoreError;
use far_store::children::ChildWatch;
use far_store::stopwatch::Stopwatch;

const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// How long housekeeping waits for the server, since its thread has other work.
const BRIEFLY: Duration = Duration::from_millis(500);
const TIME_SLICE: Duration = Duration::from_millis(20);
const KEYS_AT_ONCE: usize = 256;

/// Deletions are done in order, so a record goes only after the keys that it leads to.
enum Deletion {
    /// Delete keys of a generation.
    Keys(Name, Generation, Range<u32>),
    /// Delete single pages of one.
    Pages(Name, Generation, Vec<u32>),
    /// Delete a record.
    Record(Name),
    /// Stop listing a generation that has been deleted.
    Forget(Generation),
}

impl Deletion {
    /// Does part of it, and returns whether that was all.
    fn advance(&mut self, client: &mut Client) -> Result<bool, StoreError> {
        match self {
            Self::Keys(name, generation, chunks) => {
                let keys = Vec::from_iter(
                    chunks.clone().take(KEYS_AT_ONCE).map(|it| name.key(*generation, it)),
                );
                client.delete(&keys, |at| cmd("UNLINK").arg(&keys[at]).take())?;
                chunks.start += keys.len() as u32;
                Ok(chunks.start == chunks.end)
            }
            Self::Pages(name, generation, slots) => {
                let runs = Vec::from_iter(
                    slots.chunk_by(|a, b| a / CHUNK_SLOTS == b / CHUNK_SLOTS).take(KEYS_AT_ONCE),
                );
                let keys = Vec::from_iter(
                    runs.iter().map(|run| name.key(*generation, run[0] / CHUNK_SLOTS)),
                );
                client.delete(&keys, |at| cmd("HDEL").arg(&keys[at]).arg(runs[at]).take())?;
                slots.drain(..runs.iter().map(|run| run.len()).sum::<usize>());
                Ok(slots.is_empty())
            }
            Self::Record(name) => {
                let key = registry::KEY;
                client
                    .delete(&[key.into()], |_| cmd("HDEL").arg(key).arg(name.to_string()).take())
                    .map(|()| true)
            }
            Self::Forget(_) => Ok(true),
        }
    }
}

/// What the registry says.
struct Survey {
    living: Vec<Record>,
    unsubscribed: Vec<Name>,
    deletions: Vec<Deletion>,
}

/// Those for which `has_ended` holds get no time to reconnect.
fn survey(client: &mut Client, has_ended: impl Fn(&Record) -> bool) -> Result<Survey, StoreError> {
    let (now, earlier) = (registry::now(client)?, registry::records(client)?);
    let unsubscribed = registry::unsubscribed(client, &earlier)?;
    let is_overdue = |it: &Record| it.lease_ends < now || has_ended(it);
    let suspects = Vec::from_iter(
        earlier
            .iter()
            .filter(|it| is_overdue(it) && unsubscribed.contains(&it.name))
            .map(|it| it.name.clone()),
    );
    // One may have forked between our reading its record and its death.
    let records = if suspects.is_empty() { earlier } else { registry::records(client)? };
    let (dead, living): (Vec<_>, Vec<_>) =
        records.into_iter().partition(|it| suspects.contains(&it.name) && is_overdue(it));

    let mut deletions = Vec::new();
    for Record { name, chunks, generations, .. } in dead {
        let family = || living.iter().filter(|other| other.name.family == name.family);
        let orphans = generations
            .into_keys()
            .filter(|it| family().all(|other| !other.generations.contains_key(it)));
        deletions
            .extend(orphans.map(|generation| Deletion::Keys(name.clone(), generation, 0..chunks)));
        deletions.push(Deletion::Record(name));
    }
    Ok(Survey { living, unsubscribed, deletions })
}

/// Clears up after all the dead, however long it takes.
pub(crate) fn sweep_all(client: &mut Client, ended_job: &str) -> Result<(), StoreError> {
    for mut deletion in survey(client, |it| it.watched && it.name.job == ended_job)?.deletions {
        while !deletion.advance(client)? {}
    }
    Ok(())
}

impl Tenant {
    fn lease(&self, watched: bool) -> u64 {
        let lease =
            if watched { self.server.timeout + 2 * ROUND_INTERVAL } else { UNWATCHED_LEASE };
        lease.as_millis() as u64
    }

    /// Writes this process's record. The caller holds the lock on its references.
    pub(super) fn register(
        &self,
        client: &mut Client,
        references: &References,
    ) -> Result<(), StoreError> {
        let watched = self.server.may_subscribe;
        Record::new(&self.name, references, registry::now(client)? + self.lease(watched), watched)
            .write(client)
    }
}

pub(crate) struct Collector {
    tenant: Arc<Tenant>,
    client: Client,
    subscription: Option<Connection>,
    queue: VecDeque<Deletion>,
    pub children: ChildWatch<Name>,
    exited: Vec<Name>,
    next_round: Instant,
    /// Runs while rounds fail.
    out_of_touch: Option<Stopwatch>,
    /// After an outage every lease has run out, and the others get until then to renew theirs.
    no_deletions_until: Instant,
}

impl Collector {
    /// Makes the process known to the server.
    pub(super) fn start(tenant: Arc<Tenant>) -> Result<Self, StoreError> {
        let client = Client::new(tenant.server.clone(), tenant.server.timeout);
        let ((queue, children, exited), next_round) = (Default::default(), Instant::now());
        let mut this = Self {
            tenant,
            client,
            subscription: None,
            queue,
            children,
            exited,
            next_round,
            out_of_touch: None,
            no_deletions_until: next_round,
        };
        this.subscribe()?;
        this.tenant.register(&mut this.client, &this.tenant.references.lock().unwrap())?;
        Ok(this)
    }

    fn subscribe(&mut self) -> Result<(), StoreError> {
        if self.tenant.server.may_subscribe {
            self.subscription =
                Some(self.client.subscribe(registry::KEY, &self.tenant.name.to_string())?);
        }
        Ok(())
    }

    /// Writes the records of a child that is about to be born, and of its parent.
    pub(crate) fn register_fork(
        &mut self,
        ours: &References,
        child: &Name,
        theirs: &References,
    ) -> Result<(), StoreError> {
        let Self { tenant, client, .. } = self;
        client.set_timeout(tenant.server.timeout);
        Record::new(child, theirs, registry::now(client)? + tenant.lease(true), false)
            .write(client)?;
        tenant.register(client, ours)
    }

    pub(crate) fn run_slice(&mut self) {
        if self.tenant.lost.get().is_some() {
            // Once the lease is over too, others will clear up after us.
            self.subscription = None;
            return;
        }
        self.client.set_timeout(BRIEFLY.min(self.tenant.server.timeout));
        if Instant::now() >= self.next_round {
            let answered = !matches!(self.round(), Err(StoreError::Lost(_)));
            self.out_of_touch =
                (!answered).then(|| self.out_of_touch.take().unwrap_or_else(Stopwatch::start));
            self.next_round = Instant::now() + ROUND_INTERVAL;
            if !answered {
                self.no_deletions_until =
                    self.next_round + Duration::from_millis(self.tenant.lease(true));
            }
        }
        let until = Instant::now() + TIME_SLICE;
        while let Some(deletion) =
            self.queue.front_mut().filter(|_| self.out_of_touch.is_none() && Instant::now() < until)
        {
            let Ok(done) = deletion.advance(&mut self.client) else { return };
            if let Some(Deletion::Forget(generation)) =
                done.then(|| self.queue.pop_front()).flatten()
            {
                self.tenant.references.lock().unwrap().usages.remove(&generation);
            }
        }
    }

    fn round(&mut self) -> Result<(), StoreError> {
        let tenant = self.tenant.clone();
        tenant.register(&mut self.client, &tenant.references.lock().unwrap())?;
        let Survey { living, unsubscribed, deletions } =
            survey(&mut self.client, |it| self.exited.contains(&it.name))?;
        // By the next round, the server has got to the end of their connections.
        self.exited.retain(|name| unsubscribed.contains(name));
        self.exited.extend(self.children.exited());
        if unsubscribed.contains(&tenant.name) {
            self.subscribe()?;
        }
        if !self.queue.is_empty() {
            return Ok(());
        }
        if Instant::now() >= self.no_deletions_until {
            self.queue.extend(deletions);
        }
        let family = Vec::from_iter(
            living
                .iter()
                .filter(|it| it.name.family == tenant.name.family && it.name != tenant.name),
        );
        let References { current, usages, chunks } = &mut *tenant.references.lock().unwrap();
        let is_ours_alone = |it: &Generation| {
            it != current && family.iter().all(|other| other.generations.get(it) != Some(&true))
        };
        for (&generation, usage) in usages.iter_mut().filter(|(it, _)| is_ours_alone(it)) {
            let (name, mut garbage) = (tenant.name.clone(), std::mem::take(&mut usage.garbage));
            garbage.sort_unstable();
            match usage.pages {
                0 => self.queue.extend([
                    Deletion::Keys(name, generation, 0..*chunks),
                    Deletion::Forget(generation),
                ]),
                _ if !garbage.is_empty() => {
                    self.queue.push_back(Deletion::Pages(name, generation, garbage))
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Fails if the server has not answered housekeeping for too long.
    pub(crate) fn check_contact(&mut self) -> Result<(), StoreError> {
        let server = &self.tenant.server;
        match self.out_of_touch.as_mut().map(Stopwatch::elapsed) {
            Some(silence) if silence > server.timeout => Err(server.silent()),
            _ => Ok(()),
        }
    }
}

/// Most processes just end, and others clear up after them.
impl Drop for Collector {
    fn drop(&mut self) {
        let Self { tenant, client, .. } = self;
        let _ = tenant.unless_lost(|| {
            Record::new(&tenant.name, &tenant.references.lock().unwrap(), 0, false)
                .write(client)?;
            sweep_all(client, "")
        });
    }
}
