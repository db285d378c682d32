//! Keeps a process's record fresh, and deletes the pages that nobody needs: its own, and those
//! that dead processes of any job have left.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ::redis::{Connection, cmd};

use super::Tenant;
use super::client::Client;
use super::holdings::{CHUNK_SLOTS, Generation, Holdings};
use super::registry::{self, Name, Record, UNWATCHED_LEASE};
use crate::store::StoreError;
use crate::store::offspring::Offspring;
use crate::store::patience::Stopwatch;

const ROUND_INTERVAL: Duration = Duration::from_secs(1);
/// How long housekeeping waits for the server, since its thread has other work.
const BRIEFLY: Duration = Duration::from_millis(500);
const A_WHILE: Duration = Duration::from_millis(20);
const KEYS_AT_ONCE: usize = 256;

/// Chores are done in order, so a record goes only after the keys that it leads to.
enum Chore {
    /// Delete keys of a generation.
    Keys(Name, Generation, Range<u32>),
    /// Delete single pages of one.
    Pages(Name, Generation, Vec<u32>),
    /// Delete a record.
    Record(Name),
    /// Stop listing a generation that has been deleted.
    Forget(Generation),
}

impl Chore {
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
    burials: Vec<Chore>,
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

    let mut burials = Vec::new();
    for Record { name, chunks, generations, .. } in dead {
        let kin = || living.iter().filter(|other| other.name.family == name.family);
        let orphans = generations
            .into_keys()
            .filter(|it| kin().all(|other| !other.generations.contains_key(it)));
        burials.extend(orphans.map(|generation| Chore::Keys(name.clone(), generation, 0..chunks)));
        burials.push(Chore::Record(name));
    }
    Ok(Survey { living, unsubscribed, burials })
}

/// Buries all the dead, however long it takes.
pub fn sweep_all(client: &mut Client, ended_job: &str) -> Result<(), StoreError> {
    for mut chore in survey(client, |it| it.watched && it.name.job == ended_job)?.burials {
        while !chore.advance(client)? {}
    }
    Ok(())
}

impl Tenant {
    fn lease(&self, watched: bool) -> u64 {
        let lease =
            if watched { self.server.timeout + 2 * ROUND_INTERVAL } else { UNWATCHED_LEASE };
        lease.as_millis() as u64
    }

    /// Writes this process's record. The caller holds the lock on its holdings.
    pub(super) fn register(
        &self,
        client: &mut Client,
        holdings: &Holdings,
    ) -> Result<(), StoreError> {
        let watched = self.server.may_subscribe;
        Record::new(&self.name, holdings, registry::now(client)? + self.lease(watched), watched)
            .write(client)
    }
}

pub struct Janitor {
    tenant: Arc<Tenant>,
    client: Client,
    subscription: Option<Connection>,
    chores: VecDeque<Chore>,
    pub children: Offspring<Name>,
    departed: Vec<Name>,
    next_round: Instant,
    /// Runs while rounds fail.
    out_of_touch: Option<Stopwatch>,
    /// After an outage every lease has run out, and the others get until then to renew theirs.
    no_burials_until: Instant,
}

impl Janitor {
    /// Makes the process known to the server.
    pub(super) fn hire(tenant: Arc<Tenant>) -> Result<Self, StoreError> {
        let client = Client::new(tenant.server.clone(), tenant.server.timeout);
        let ((chores, children, departed), next_round) = (Default::default(), Instant::now());
        let mut this = Self {
            tenant,
            client,
            subscription: None,
            chores,
            children,
            departed,
            next_round,
            out_of_touch: None,
            no_burials_until: next_round,
        };
        this.subscribe()?;
        this.tenant.register(&mut this.client, &this.tenant.holdings.lock().unwrap())?;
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
    pub fn register_fork(
        &mut self,
        ours: &Holdings,
        child: &Name,
        theirs: &Holdings,
    ) -> Result<(), StoreError> {
        let Self { tenant, client, .. } = self;
        client.set_patience(tenant.server.timeout);
        Record::new(child, theirs, registry::now(client)? + tenant.lease(true), false)
            .write(client)?;
        tenant.register(client, ours)
    }

    pub fn work_a_while(&mut self) {
        if self.tenant.lost.get().is_some() {
            // Once the lease is over too, others will clear up after us.
            self.subscription = None;
            return;
        }
        self.client.set_patience(BRIEFLY.min(self.tenant.server.timeout));
        if Instant::now() >= self.next_round {
            let answered = !matches!(self.round(), Err(StoreError::Lost(_)));
            self.out_of_touch =
                (!answered).then(|| self.out_of_touch.take().unwrap_or_else(Stopwatch::start));
            self.next_round = Instant::now() + ROUND_INTERVAL;
            if !answered {
                self.no_burials_until =
                    self.next_round + Duration::from_millis(self.tenant.lease(true));
            }
        }
        let until = Instant::now() + A_WHILE;
        while let Some(chore) = self
            .chores
            .front_mut()
            .filter(|_| self.out_of_touch.is_none() && Instant::now() < until)
        {
            let Ok(done) = chore.advance(&mut self.client) else { return };
            if let Some(Chore::Forget(generation)) = done.then(|| self.chores.pop_front()).flatten()
            {
                self.tenant.holdings.lock().unwrap().stakes.remove(&generation);
            }
        }
    }

    fn round(&mut self) -> Result<(), StoreError> {
        let tenant = self.tenant.clone();
        tenant.register(&mut self.client, &tenant.holdings.lock().unwrap())?;
        let Survey { living, unsubscribed, burials } =
            survey(&mut self.client, |it| self.departed.contains(&it.name))?;
        // By the next round, the server has got to the end of their connections.
        self.departed.retain(|name| unsubscribed.contains(name));
        self.departed.extend(self.children.departed());
        if unsubscribed.contains(&tenant.name) {
            self.subscribe()?;
        }
        if !self.chores.is_empty() {
            return Ok(());
        }
        if Instant::now() >= self.no_burials_until {
            self.chores.extend(burials);
        }
        let kin = Vec::from_iter(
            living
                .iter()
                .filter(|it| it.name.family == tenant.name.family && it.name != tenant.name),
        );
        let Holdings { current, stakes, chunks } = &mut *tenant.holdings.lock().unwrap();
        let is_ours_alone = |it: &Generation| {
            it != current && kin.iter().all(|other| other.generations.get(it) != Some(&true))
        };
        for (&generation, stake) in stakes.iter_mut().filter(|(it, _)| is_ours_alone(it)) {
            let (name, mut garbage) = (tenant.name.clone(), std::mem::take(&mut stake.garbage));
            garbage.sort_unstable();
            match stake.pages {
                0 => self
                    .chores
                    .extend([Chore::Keys(name, generation, 0..*chunks), Chore::Forget(generation)]),
                _ if !garbage.is_empty() => {
                    self.chores.push_back(Chore::Pages(name, generation, garbage))
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Fails if the server has not answered housekeeping for too long.
    pub fn check_contact(&mut self) -> Result<(), StoreError> {
        let server = &self.tenant.server;
        match self.out_of_touch.as_mut().map(Stopwatch::elapsed) {
            Some(silence) if silence > server.timeout => Err(server.silent()),
            _ => Ok(()),
        }
    }
}

/// Most processes just end, and others clear up after them.
impl Drop for Janitor {
    fn drop(&mut self) {
        let Self { tenant, client, .. } = self;
        let _ = tenant.unless_lost(|| {
            Record::new(&tenant.name, &tenant.holdings.lock().unwrap(), 0, false).write(client)?;
            sweep_all(client, "")
        });
    }
}
