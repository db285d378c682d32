//! Which processes have provably ended, and what that leaves to delete.

use std::ops::Range;
use std::time::Duration;

use far_store::StoreError;
use redis::cmd;

use super::client::Client;
use super::liveness::Scope;
use super::references::{CHUNK_SLOTS, Generation};
use super::registry::{self, Name, Record};

pub(crate) const KEYS_AT_ONCE: usize = 256;

/// Deletions are done in order, so a record goes only after the keys that it leads to.
pub(crate) enum Deletion {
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
    pub(crate) fn advance(&mut self, client: &Client) -> Result<bool, StoreError> {
        match self {
            Self::Keys(name, generation, chunks) => {
                let keys = Vec::from_iter(
                    chunks.clone().take(KEYS_AT_ONCE).map(|it| name.key(*generation, it)),
                );
                client.for_each::<()>(&keys, |at| cmd("UNLINK").arg(&keys[at]).take())?;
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
                client
                    .for_each::<()>(&keys, |at| cmd("HDEL").arg(&keys[at]).arg(runs[at]).take())?;
                slots.drain(..runs.iter().map(|run| run.len()).sum::<usize>());
                Ok(slots.is_empty())
            }
            Self::Record(name) => registry::remove(client, name).map(|()| true),
            Self::Forget(_) => Ok(true),
        }
    }
}

/// Whoever looks at the registry.
pub(crate) struct Observer<'a> {
    pub scope: Option<&'a Scope>,
    pub address: Option<&'a str>,
    pub job: &'a str,
    pub timeout: Duration,
    /// Its own name, if it has no more use for its pages.
    pub leaving: Option<&'a Name>,
}

/// For how long a record counts as fresh, in milliseconds. A running process writes one a second.
pub(crate) fn freshness(timeout: Duration) -> u64 {
    timeout.min(Duration::from_secs(10)).as_millis() as u64 + 2000
}

impl Observer<'_> {
    /// Clones of one virtual machine have the same scope, so another job's process must also have
    /// our address, and have fallen silent.
    fn knows_dead(&self, record: &Record, now: u64) -> bool {
        let is_next_to_us =
            || record.owner.as_ref().is_some_and(|it| it.address.as_deref() == self.address);
        (record.name.job == self.job
            || is_next_to_us() && !record.is_fresh(now, freshness(self.timeout)))
            && record.is_alive(self.scope) == Some(false)
    }

    /// The records of those that may be alive, and what the others have left.
    pub(crate) fn survey(
        &self,
        client: &Client,
    ) -> Result<(Vec<Record>, Vec<Deletion>), StoreError> {
        let (now, earlier) = (registry::now(client)?, registry::records(client)?);
        let ended =
            earlier.iter().filter(|it| self.leaving == Some(&it.name) || self.knows_dead(it, now));
        let ended = Vec::from_iter(ended.map(|record| record.name.clone()));
        // One may have forked between our reading its record and its death.
        let records = if ended.is_empty() { earlier } else { registry::records(client)? };
        let (dead, living): (Vec<_>, Vec<_>) =
            records.into_iter().partition(|it| ended.contains(&it.name));

        let mut deletions = Vec::new();
        for Record { name, chunks, generations, .. } in dead {
            let family = || living.iter().filter(|other| other.name.family == name.family);
            let is_unneeded =
                |it: &Generation| family().all(|other| !other.generations.contains_key(it));
            let unneeded = generations.into_keys().filter(is_unneeded);
            deletions.extend(unneeded.map(|it| Deletion::Keys(name.clone(), it, 0..chunks)));
            deletions.push(Deletion::Record(name));
        }
        Ok((living, deletions))
    }

    /// Clears up after all the dead, however long it takes.
    pub(crate) fn sweep(&self, client: &Client) -> Result<(), StoreError> {
        for mut deletion in self.survey(client)?.1 {
            while !deletion.advance(client)? {}
        }
        Ok(())
    }
}
