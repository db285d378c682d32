//! The hash `far:members`, which has a record for each process of every job on the server.

use std::collections::BTreeMap;
use std::fmt;

use far_store::StoreError;
use redis::cmd;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::client::Client;
use super::liveness::{self, Scope};
use super::references::{Generation, References};

pub(crate) const KEY: &str = "far:members";
/// A script that has begun to write may go on when the server is full. Without this, a full server
/// would let no process fork, and none start that could clear up.
const SET_EVEN_IF_FULL: &str =
    "redis.call('HDEL', KEYS[1], '') return redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])";

/// A process. Its family is the process that opened the store, and all that were forked from it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Name {
    pub job: String,
    pub family: u64,
    /// The generation with which it began.
    pub member: Generation,
}

impl Name {
    pub(crate) fn new(job: Option<&str>, family: u64, member: Generation) -> Self {
        Self { job: Self::job_of(job.unwrap_or(&family.to_string())), family, member }
    }

    /// The namespace of a job that its processes know by `locator`.
    pub(crate) fn job_of(locator: &str) -> String {
        let digest = Sha256::digest(locator);
        digest[..6].iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The key of some pages of this process's family.
    pub(crate) fn key(&self, generation: Generation, chunk: u32) -> String {
        format!("far:{}:{:016x}:{}:{chunk}", self.job, self.family, generation.0)
    }
}

/// Its field in the registry, and the name of its socket.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "far:{}:{:016x}:{}", self.job, self.family, self.member.0)
    }
}

/// Who and where a process is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub program: String,
    pub pid: u32,
    pub host: String,
    /// Its machine's address as the server sees it.
    pub address: Option<String>,
    /// Where its socket is, if it has one.
    pub scope: Option<Scope>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub name: Name,
    /// For older releases, which delete the keys of an unwatched process after this time.
    lease_ends: u64,
    watched: bool,
    pub chunks: u32,
    /// Those that it must see deleted, each with whether it still needs it.
    pub generations: BTreeMap<Generation, bool>,
    /// None from an older release.
    pub owner: Option<Owner>,
    /// When it was written, in milliseconds of the server's clock.
    #[serde(default)]
    written_at: u64,
}

impl Record {
    pub(crate) fn new(name: &Name, references: &References, owner: Owner, now: u64) -> Self {
        Self {
            name: name.clone(),
            lease_ends: u64::MAX,
            watched: false,
            chunks: references.chunks,
            generations: references.usages.keys().map(|&it| (it, references.needs(it))).collect(),
            owner: Some(owner),
            written_at: now,
        }
    }

    /// Whether its process has written it within the last `millis`, or an older one's lease runs.
    pub(crate) fn is_fresh(&self, now: u64, millis: u64) -> bool {
        match self.owner {
            Some(_) => now < self.written_at.saturating_add(millis),
            None => self.watched && now < self.lease_ends,
        }
    }

    /// Whether its process is alive, if a caller in `scope` can know.
    pub(crate) fn is_alive(&self, scope: Option<&Scope>) -> Option<bool> {
        let its_scope = self.owner.as_ref()?.scope.as_ref()?;
        (its_scope == scope?).then(|| liveness::is_claimed(&self.name.to_string()))?
    }

    pub(crate) fn write(&self, client: &Client) -> Result<(), StoreError> {
        let entry = (self.name.to_string(), serde_json::to_string(self).expect("plain data"));
        match client.write(KEY, cmd("HSET").arg(KEY).arg(&entry)) {
            Err(StoreError::Full(name)) => {
                let script = client
                    .write(KEY, cmd("EVAL").arg(SET_EVEN_IF_FULL).arg(1).arg(KEY).arg(&entry));
                script.map_err(|_| StoreError::Full(name))
            }
            result => result,
        }
    }
}

/// The time on the server that has the registry, in milliseconds.
pub(crate) fn now(client: &Client) -> Result<u64, StoreError> {
    let (seconds, microseconds): (u64, u64) = client.ask(KEY, &cmd("TIME"))?;
    Ok(seconds * 1000 + microseconds / 1000)
}

/// Every record that this release understands.
pub(crate) fn records(client: &Client) -> Result<Vec<Record>, StoreError> {
    let texts: Vec<Vec<u8>> = client.ask(KEY, cmd("HVALS").arg(KEY))?;
    Ok(texts.iter().filter_map(|text| serde_json::from_slice(text).ok()).collect())
}

pub(crate) fn remove(client: &Client, name: &Name) -> Result<(), StoreError> {
    client.ask(KEY, cmd("HDEL").arg(KEY).arg(name.to_string()))
}
