//! Redis or Valkey as the store, standalone or as a cluster.
//!
//! A page is a field of a hash that holds 64 neighbouring slots of one *generation*. A process
//! writes only to a generation of its own. A fork freezes that and gives parent and child a new one
//! each, so nothing is copied. The [`registry`] says who needs which generation, and the
//! [`collector`] deletes what nobody needs. No key has an expiry, since a stopped job could not
//! renew it.

#![forbid(unsafe_code)]
#![warn(unreachable_pub)]

mod channel;
mod client;
mod collector;
mod inspect;
mod link;
mod references;
mod registry;
mod routes;

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use channel::RedisChannel;
use client::Client;
use collector::Collector;
use link::Server;
use references::{Generation, References};
use registry::Name;

use far_config::{Config, RedisUrl};
use far_store::children::LivenessPipe;
use far_store::slot_table::SlotTable;
use far_store::{Channel, Inheritance, Lane, Store, StoreError};
use far_sys::mapping::Mapping;
use far_sys::raw::random;

/// 2 TiB.
const SLOTS: u32 = 1 << 29;

/// One process's place on the server.
struct Tenant {
    server: Arc<Server>,
    name: Name,
    /// Each mapped slot's generation.
    generations: SlotTable,
    references: Mutex<References>,
    /// Why we gave up on the server. It is for good: requests of unknown fate may yet take effect.
    lost: OnceLock<String>,
}

impl Tenant {
    /// Runs `work` unless the server is lost, and gives up on it if `work` does.
    fn unless_lost<T>(
        &self,
        work: impl FnOnce() -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let outcome =
            self.lost.get().map_or_else(work, |reason| Err(StoreError::Lost(reason.clone())));
        if let Err(StoreError::Lost(reason)) = &outcome {
            let _ = self.lost.set(reason.clone());
        }
        outcome
    }
}

struct Redis {
    tenant: Arc<Tenant>,
    /// The last generation that any process of this family has taken.
    counter: Arc<Mapping<AtomicU32>>,
    collector: Mutex<Collector>,
    caveats: Vec<String>,
    /// By which our parent sees that we live.
    _liveness: Option<OwnedFd>,
}

/// Becomes a client of a server.
pub fn open(url: &RedisUrl, config: &Config) -> Result<Box<dyn Store>, StoreError> {
    let failed = |error: nix::Error| StoreError::Failed(format!("cannot use {url}: {error}"));
    let (server, caveats) = inspect::inspect(url, config.timeout)?;
    let counter = Arc::new(Mapping::<AtomicU32>::shared(1).map_err(failed)?);
    let family = u64::from_ne_bytes(random().map_err(failed)?);
    let name = Name::new(config.job.as_deref(), family, next_generation(&counter));
    let references = References::new(name.member);
    let mut redis =
        Redis::join(Arc::new(server), name, SlotTable::new(SLOTS)?, references, counter)?;
    redis.caveats = caveats;
    Ok(Box::new(redis))
}

/// Deletes the keys of a job's processes that have ended, and those of any crashed job.
pub fn end_job(url: &RedisUrl, config: &Config, job: &str) -> Result<(), StoreError> {
    // The server may not have got to the end of a dead process's connections yet.
    std::thread::sleep(Duration::from_millis(50));
    let (server, _) = inspect::inspect(url, config.timeout)?;
    collector::sweep_all(&mut Client::new(Arc::new(server), config.timeout), &Name::job_of(job))
}

fn next_generation(counter: &[AtomicU32]) -> Generation {
    Generation(counter[0].fetch_add(1, Relaxed) + 1)
}

impl Redis {
    fn join(
        server: Arc<Server>,
        name: Name,
        generations: SlotTable,
        references: References,
        counter: Arc<Mapping<AtomicU32>>,
    ) -> Result<Self, StoreError> {
        let tenant = Arc::new(Tenant {
            server,
            name,
            generations,
            references: references.into(),
            lost: OnceLock::new(),
        });
        Ok(Self {
            collector: Collector::start(tenant.clone())?.into(),
            tenant,
            counter,
            caveats: Vec::new(),
            _liveness: None,
        })
    }
}

impl Store for Redis {
    fn slots(&self) -> u32 {
        SLOTS
    }

    fn channel(&self, _lane: Lane) -> Result<Box<dyn Channel>, StoreError> {
        Ok(Box::new(RedisChannel::new(self.tenant.clone())))
    }

    fn snapshot(&self) -> Result<Inheritance, StoreError> {
        let Tenant { name, generations, references, .. } = &*self.tenant;
        let (mut collector, mut references) =
            (self.collector.lock().unwrap(), references.lock().unwrap());
        let [ours, theirs] =
            [(); 2].map(|()| references.succeeded_by(next_generation(&self.counter)));
        let liveness = LivenessPipe::new()?;
        let child = Name { member: theirs.current, ..name.clone() };
        self.tenant.unless_lost(|| collector.register_fork(&ours, &child, &theirs))?;
        *references = ours;
        let mut token = serde_json::to_vec(&theirs).expect("plain data");
        generations.export(&mut token);
        Ok(Inheritance { token, descriptors: vec![collector.children.watch(liveness, child)] })
    }

    fn inherit(&self, mut inheritance: Inheritance) -> Result<Box<dyn Store>, StoreError> {
        let Tenant { server, name, generations, .. } = &*self.tenant;
        let generations = generations.inherit(&mut inheritance.token)?;
        let references: References = serde_json::from_slice(&inheritance.token).expect("our token");
        let name = Name { member: references.current, ..name.clone() };
        let child =
            Self::join(server.clone(), name, generations, references, self.counter.clone())?;
        Ok(Box::new(Self { _liveness: inheritance.descriptors.pop(), ..child }))
    }

    fn maintain(&self) {
        self.collector.lock().unwrap().run_slice();
    }

    fn probe(&self) -> Result<(), StoreError> {
        self.tenant.unless_lost(|| self.collector.lock().unwrap().check_contact())
    }

    fn server_id(&self) -> Option<[u8; 16]> {
        self.tenant.server.id
    }

    fn caveat(&self) -> Option<String> {
        (!self.caveats.is_empty()).then(|| self.caveats.join("; "))
    }
}
