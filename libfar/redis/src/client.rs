//! Pipelines to whichever nodes have the keys, through redirections and broken connections.
//!
//! The `redis` crate's own cluster client cannot put a WAIT on the connection that carried the
//! writes, and keeps state in thread-locals, which the runtime's threads must not.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use far_store::StoreError;
use far_store::connection::Limit;
use far_store::health::{Deadline, Health};
use redis::{Cmd, FromRedisValue, RedisError, Value};

use super::discovery;
use super::error::LinkError;
use super::pipeline::{Pending, Pipeline, Replicas, failure};
use super::pool::Pool;
use super::routes::Node;

/// After this much silence a connection is dropped, since another node may have taken over.
const ATTEMPT_TIME: Duration = Duration::from_secs(5);
/// The same when asking who has, since there are other nodes to ask.
const DISCOVERY_TIME: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Client {
    pub pool: Arc<Pool>,
    /// With this, a pipeline gives up by itself, and the server is not lost for others.
    timeout: Option<Duration>,
}

impl Client {
    /// For the program's pages.
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: pool.clone(), timeout: None }
    }

    /// For work that can be left until later.
    pub(crate) fn within(pool: &Arc<Pool>, timeout: Duration) -> Self {
        Self { pool: pool.clone(), timeout: Some(timeout) }
    }

    /// Sends a command for each key, and hands each reply to `reply` once. If the server is lost,
    /// the rest get none.
    pub(crate) fn run(
        &self,
        keys: &[String],
        replicas: Replicas,
        command: &dyn Fn(usize) -> Cmd,
        reply: &mut dyn FnMut(usize, Result<Value, StoreError>),
    ) -> Result<(), StoreError> {
        self.persist(keys, by_key(keys), replicas, command, reply)
    }

    fn persist(
        &self,
        keys: &[String],
        pending: Vec<Pending>,
        replicas: Replicas,
        command: &dyn Fn(usize) -> Cmd,
        reply: &mut dyn FnMut(usize, Result<Value, StoreError>),
    ) -> Result<(), StoreError> {
        let (pool, name) = (&*self.pool, &self.pool.settings.name);
        let health = self.timeout.map_or(pool.health.clone(), |it| Health::new(name.clone(), it));
        let (deadline, attempt) = (Deadline::new(&health), ATTEMPT_TIME.min(health.timeout()));
        let limit = Limit::Request(deadline.clone(), attempt);
        let mut pipeline =
            Pipeline { command, reply, replicas, replica_timeout: attempt / 2, name, pending };
        loop {
            pool.health.check()?;
            let trouble = self.round(keys, &mut pipeline, &limit);
            match trouble {
                _ if pipeline.pending.is_empty() => return Ok(()),
                None => deadline.pause("it keeps redirecting us", false)?,
                Some((_, LinkError::Busy)) => deadline.spend(pool.await_return())?,
                Some((node, error)) => {
                    let refused = error.is_kind(ErrorKind::ConnectionRefused);
                    deadline.pause(format_args!("{node}: {error}"), refused)?;
                    discovery::refresh(
                        pool,
                        &node,
                        &Limit::Request(deadline.clone(), DISCOVERY_TIME),
                    );
                }
            }
        }
    }

    /// Tries each pending command once. Returns what went wrong, and where.
    fn round(
        &self,
        keys: &[String],
        pipeline: &mut Pipeline<'_>,
        limit: &Limit,
    ) -> Option<(Node, LinkError)> {
        let (pool, routes) = (&*self.pool, self.pool.routes());
        let mut by_node = BTreeMap::<Node, Vec<Pending>>::new();
        for it in pipeline.pending.drain(..) {
            let node =
                it.target.as_ref().map_or_else(|| routes.master_of(&keys[it.index]), |to| &to.0);
            by_node.entry(node.clone()).or_default().push(it);
        }
        let send = |(node, part): (&Node, &Vec<Pending>)| {
            let mut link = pool.take(node, limit)?;
            let sent = pipeline.send(&mut link, part);
            Ok((link, sent))
        };
        let (links, mut trouble) = (Vec::from_iter(by_node.iter().map(send)), None);
        for ((node, part), link) in by_node.into_iter().zip(links) {
            let mut unanswered = &part[..];
            let outcome = link.and_then(|(mut link, sent)| {
                let outcome =
                    sent.and_then(|()| pipeline.receive(&mut link, &node, &mut unanswered));
                match &outcome {
                    // After a fail-over, the same name may lead to the new master.
                    Ok(Some(error)) if error.code() == Some("READONLY") => {
                        pool.discard(&node, link)
                    }
                    Ok(_) => pool.give_back(&node, link),
                    Err(_) => pool.discard(&node, link),
                }
                outcome
            });
            pipeline.pending.extend(unanswered.iter().map(Pending::again));
            if let Some(error) = outcome.unwrap_or_else(Some)
                && (trouble.is_none() || !matches!(error, LinkError::Busy))
            {
                trouble = Some((node, error));
            }
        }
        trouble
    }

    /// The replies, in the order of the commands.
    fn collect<T: FromRedisValue>(
        &self,
        keys: &[String],
        pending: Vec<Pending>,
        replicas: Replicas,
        command: &dyn Fn(usize) -> Cmd,
    ) -> Result<Vec<T>, StoreError> {
        let mut replies = BTreeMap::new();
        self.persist(keys, pending, replicas, command, &mut |at, it| drop(replies.insert(at, it)))?;
        let unreadable = |error| failure(&self.pool.settings.name, &RedisError::from(error).into());
        replies.into_values().map(|reply| T::from_redis_value(reply?).map_err(unreadable)).collect()
    }

    /// Runs a command for each key, without waiting for the replicas.
    pub(crate) fn for_each<T: FromRedisValue>(
        &self,
        keys: &[String],
        command: impl Fn(usize) -> Cmd,
    ) -> Result<Vec<T>, StoreError> {
        self.collect(keys, by_key(keys), Replicas::Ignored, &command)
    }

    /// Asks the node that has `key`.
    pub(crate) fn ask<T: FromRedisValue>(&self, key: &str, command: &Cmd) -> Result<T, StoreError> {
        Ok(self.for_each(&[key.into()], |_| command.clone())?.remove(0))
    }

    /// Changes `key`, on the replicas too if they keep up.
    pub(crate) fn write(&self, key: &str, command: &Cmd) -> Result<(), StoreError> {
        let keys = [key.into()];
        self.collect::<()>(&keys, by_key(&keys), Replicas::Awaited, &|_| command.clone()).map(drop)
    }

    pub(crate) fn ask_nodes<T: FromRedisValue>(
        &self,
        nodes: impl IntoIterator<Item = Node>,
        command: &Cmd,
    ) -> Result<Vec<T>, StoreError> {
        let to_each = nodes.into_iter().enumerate();
        let to_each = to_each.map(|(index, node)| Pending { index, target: Some((node, false)) });
        self.collect(&[], to_each.collect(), Replicas::Ignored, &|_| command.clone())
    }

    pub(crate) fn ask_every_master<T: FromRedisValue>(
        &self,
        command: &Cmd,
    ) -> Result<Vec<T>, StoreError> {
        self.ask_nodes(self.pool.routes().masters(), command)
    }
}

fn by_key(keys: &[String]) -> Vec<Pending> {
    (0..keys.len()).map(|index| Pending { index, target: None }).collect()
}
