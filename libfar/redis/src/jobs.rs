//! For an operator: which jobs have keys on a server, and clearing one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use far_config::{Config, RedisUrl};
use far_store::StoreError;
use redis::cmd;
use serde::Serialize;

use super::client::Client;
use super::inspect::Contact;
use super::liveness::Scope;
use super::registry::{self, Name, Record};
use super::settings::Settings;
use super::survey::{KEYS_AT_ONCE, freshness};

/// What can be told of a job from this machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    /// All its processes ran here and have ended.
    Ended,
    /// It may have ended, or be stopped or cut off.
    #[default]
    Silent,
    /// One of its processes is alive.
    Running,
}

/// A job that has keys or records.
#[derive(Debug, Default, Serialize)]
pub struct Job {
    /// Its part of the keys' names.
    pub job: String,
    /// Whether it is alive.
    pub state: JobState,
    /// How many keys it has.
    pub keys: usize,
    /// How many pages they hold.
    pub pages: u64,
    /// How many of its processes have records.
    pub processes: usize,
    /// Their programs.
    pub programs: BTreeSet<String>,
    /// Their machines.
    pub hosts: BTreeSet<String>,
    #[serde(skip)]
    key_names: Vec<String>,
    #[serde(skip)]
    members: Vec<Name>,
}

/// A connection for looking after jobs. It writes nothing, so a full server serves it too.
pub struct Jobs {
    client: Client,
    timeout: Duration,
}

impl Jobs {
    /// Connects.
    pub fn on(url: &RedisUrl, config: &Config) -> Result<Self, StoreError> {
        let timeout = config.contact_timeout();
        let contact = Contact::make(&Settings::new(url, config)?, timeout)?;
        Ok(Self { client: Client::within(&contact.pool, timeout), timeout })
    }

    /// Every job, by name.
    pub fn list(&self) -> Result<Vec<Job>, StoreError> {
        let mut jobs = BTreeMap::<String, Job>::new();
        for key in self.scan()? {
            if let ["far", job, _family, _generation, _chunk] = Vec::from_iter(key.split(':'))[..] {
                jobs.entry(job.into()).or_default().key_names.push(key.clone());
            }
        }
        let (now, scope) = (registry::now(&self.client)?, Scope::here());
        for record in registry::records(&self.client)? {
            let state = self.state(&record, now, scope.as_ref());
            let job = jobs.entry(record.name.job.clone()).or_default();
            job.state = if job.members.is_empty() { state } else { state.max(job.state) };
            job.members.push(record.name);
            job.programs.extend(record.owner.iter().map(|owner| owner.program.clone()));
            job.hosts.extend(record.owner.map(|owner| owner.host));
        }
        let complete = |(name, job): (String, Job)| {
            let mut pages = 0;
            for keys in job.key_names.chunks(KEYS_AT_ONCE) {
                let counts =
                    self.client.for_each::<u64>(keys, |at| cmd("HLEN").arg(&keys[at]).take())?;
                pages += counts.iter().sum::<u64>();
            }
            Ok(Job {
                job: name,
                pages,
                keys: job.key_names.len(),
                processes: job.members.len(),
                ..job
            })
        };
        jobs.into_iter().map(complete).collect()
    }

    fn state(&self, record: &Record, now: u64, scope: Option<&Scope>) -> JobState {
        match record.is_alive(scope) {
            Some(true) => JobState::Running,
            Some(false) => JobState::Ended,
            None if record.is_fresh(now, freshness(self.timeout)) => JobState::Running,
            None => JobState::Silent,
        }
    }

    fn scan(&self) -> Result<BTreeSet<String>, StoreError> {
        let mut keys = BTreeSet::new();
        for master in self.client.pool.routes().masters() {
            let mut cursor = Some(0);
            while let Some(from) = cursor {
                let command =
                    cmd("SCAN").arg(from).arg(&["MATCH", "far:*", "COUNT", "1000"]).take();
                let (next, found): (u64, Vec<Vec<u8>>) =
                    self.client.ask_nodes([master.clone()], &command)?.remove(0);
                keys.extend(found.into_iter().filter_map(|key| String::from_utf8(key).ok()));
                cursor = Some(next).filter(|&next| next != 0);
            }
        }
        Ok(keys)
    }

    /// Deletes a job's keys, and then its records.
    pub fn clear(&self, job: &Job) -> Result<(), StoreError> {
        for keys in job.key_names.chunks(KEYS_AT_ONCE) {
            self.client.for_each::<()>(keys, |at| cmd("UNLINK").arg(&keys[at]).take())?;
        }
        job.members.iter().try_for_each(|name| registry::remove(&self.client, name))
    }
}
