//! The hash `far:members`, which has a record for each process of every job on the server.
//!
//! A process is alive while it is subscribed to the channel of its name, which its kernel keeps up
//! even while it is stopped. Its lease covers the moments in which it reconnects.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use redis::{Cmd, Value, cmd};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::client::Client;
use super::references::{Generation, References};
use far_store::StoreError;

pub(crate) const KEY: &str = "far:members";
/// The lease of a process that may not subscribe, and so cannot be told from a dead one if stopped.
pub(crate) const UNWATCHED_LEASE: Duration = Duration::from_secs(24 * 3600);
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

/// Its field in the registry, and its channel.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "far:{}:{:016x}:{}", self.job, self.family, self.member.0)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub name: Name,
    /// When its lease ends, in milliseconds of the server's clock.
    pub lease_ends: u64,
    /// Whether it has subscribed.
    pub watched: bool,
    pub chunks: u32,
    /// Those that it must see deleted, each with whether it still needs it.
    pub generations: BTreeMap<Generation, bool>,
}

impl Record {
    pub(crate) fn new(
        name: &Name,
        references: &References,
        lease_ends: u64,
        watched: bool,
    ) -> Self {
        let generations = references.usages.keys().map(|&it| (it, references.needs(it))).collect();
        Self { name: name.clone(), lease_ends, watched, chunks: references.chunks, generations }
    }

    pub(crate) fn write(&self, client: &mut Client) -> Result<(), StoreError> {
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
pub(crate) fn now(client: &mut Client) -> Result<u64, StoreError> {
    let (seconds, microseconds): (u64, u64) = client.read(KEY, &cmd("TIME"))?;
    Ok(seconds * 1000 + microseconds / 1000)
}

/// Every record that this release understands.
pub(crate) fn records(client: &mut Client) -> Result<Vec<Record>, StoreError> {
    let texts: Vec<Vec<u8>> = client.read(KEY, cmd("HVALS").arg(KEY))?;
    Ok(texts.iter().filter_map(|text| serde_json::from_slice(text).ok()).collect())
}

/// Those of `records` that no master has a subscriber for.
pub(crate) fn unsubscribed(
    client: &mut Client,
    records: &[Record],
) -> Result<Vec<Name>, StoreError> {
    let mut absent =
        Vec::from_iter(records.iter().filter(|it| it.watched).map(|it| it.name.clone()));
    if !absent.is_empty() {
        let mut question: Cmd = cmd("PUBSUB");
        question.arg("NUMSUB").arg(Vec::from_iter(absent.iter().map(Name::to_string)));
        for counts in client.ask_every_master::<BTreeMap<String, Value>>(&question)? {
            absent.retain(|name| counts.get(&name.to_string()) == Some(&Value::Int(0)));
        }
    }
    Ok(absent
        .into_iter()
        .chain(records.iter().filter(|it| !it.watched).map(|it| it.name.clone()))
        .collect())
}
