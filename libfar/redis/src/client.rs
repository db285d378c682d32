//! Pipelines to whichever nodes have the keys, through redirections and broken connections.
//!
//! The `redis` crate's own cluster client cannot put a WAIT on the connection that carried the
//! writes, and keeps state in thread-locals, which the runtime's threads must not.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use redis::{Cmd, Connection, FromRedisValue, RedisError, RedisResult, Value, cmd};

use super::link::{self, Identity, Link, Server, one_line};
use super::routes::{Node, Routes};
use far_store::StoreError;
use far_store::stopwatch::Stopwatch;

/// A command that has not been answered for good.
#[derive(Clone)]
struct Pending {
    index: usize,
    /// The node to which it must go. The flag says that ASKING must come first.
    sent_on: Option<(Node, bool)>,
}

/// What a pipeline is made of.
struct Pipeline<'a> {
    command: &'a dyn Fn(usize) -> Cmd,
    reply: &'a mut dyn FnMut(usize, Result<Value, StoreError>),
    replicas: Replicas,
}

/// What a pipeline asks of a master's replicas.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Replicas {
    Ignored,
    /// They are waited for, but the master's success counts without them.
    Awaited,
    Required,
}

/// One thread's connections.
pub(crate) struct Client {
    server: Arc<Server>,
    timeout: Duration,
    routes: Routes,
    links: BTreeMap<Node, Link>,
    broken: BTreeMap<Node, Identity>,
    /// Runs from the start of the current pipeline.
    waited: Stopwatch,
}

impl Client {
    pub(crate) fn new(server: Arc<Server>, timeout: Duration) -> Self {
        Self {
            routes: server.routes.clone(),
            server,
            timeout,
            links: BTreeMap::new(),
            broken: BTreeMap::new(),
            waited: Stopwatch::start(),
        }
    }

    pub(crate) fn set_timeout(&mut self, timeout: Duration) {
        if std::mem::replace(&mut self.timeout, timeout) != timeout {
            self.links.retain(|_, link| link::set_timeout(&link.connection, timeout).is_ok());
        }
    }

    /// Sends a command for each key, and hands each reply to `reply` once. If the server is lost,
    /// the rest get none.
    pub(crate) fn run(
        &mut self,
        keys: &[String],
        replicas: Replicas,
        command: &dyn Fn(usize) -> Cmd,
        reply: &mut dyn FnMut(usize, Result<Value, StoreError>),
    ) -> Result<(), StoreError> {
        let pending = (0..keys.len()).map(|index| Pending { index, sent_on: None }).collect();
        self.persist(keys, pending, Pipeline { command, reply, replicas })
    }

    fn persist(
        &mut self,
        keys: &[String],
        mut pending: Vec<Pending>,
        mut pipeline: Pipeline<'_>,
    ) -> Result<(), StoreError> {
        self.waited = Stopwatch::start();
        loop {
            let mut by_node = BTreeMap::<Node, Vec<Pending>>::new();
            for it in pending.drain(..) {
                let node = it
                    .sent_on
                    .as_ref()
                    .map_or_else(|| self.routes.master_of(&keys[it.index]), |to| &to.0);
                by_node.entry(node.clone()).or_default().push(it);
            }
            let sent =
                Vec::from_iter(by_node.iter().map(|(node, part)| self.send(node, part, &pipeline)));
            let (mut trouble, mut silent) = (None, false);
            for ((node, part), sent) in by_node.into_iter().zip(sent) {
                let mut unanswered = &part[..];
                let was_connected = self.links.contains_key(&node);
                match sent.and_then(|()| {
                    self.receive(&node, &mut unanswered, &mut pipeline, &mut pending)
                }) {
                    Ok(reason) => trouble = reason.or(trouble),
                    Err(error) => {
                        silent |= was_connected && error.is_timeout();
                        trouble = Some(format!("{}:{}: {}", node.0, node.1, one_line(&error)));
                        self.hang_up(&node);
                        let again = |it: &Pending| Pending {
                            sent_on: it.sent_on.clone().filter(|to| !to.1),
                            ..*it
                        };
                        pending.extend(unanswered.iter().map(again));
                    }
                }
            }
            if pending.is_empty() {
                return Ok(());
            } else if silent {
                return Err(self.server.silent());
            } else if !self.waited.pause_within(self.timeout) {
                let reason = trouble.unwrap_or("it keeps redirecting us".into());
                return Err(StoreError::Lost(format!("lost {}: {reason}", self.server.name)));
            } else if trouble.is_some() {
                self.ask_for_routes();
            }
        }
    }

    fn link(&mut self, node: &Node) -> RedisResult<&mut Link> {
        if !self.links.contains_key(node) {
            let left = self.timeout.saturating_sub(self.waited.elapsed());
            let link = Link::open(&self.server, node, left, self.broken.get(node))?;
            link::set_timeout(&link.connection, self.timeout)?;
            self.links.insert(node.clone(), link);
        }
        Ok(self.links.get_mut(node).expect("just made"))
    }

    fn hang_up(&mut self, node: &Node) {
        let identity = self.links.remove(node).and_then(|link| link.identity);
        self.broken.extend(identity.map(|identity| (node.clone(), identity)));
    }

    fn ask_for_routes(&mut self) {
        let mut masters = self.routes.masters();
        masters.sort_by_key(|node| !self.links.contains_key(node));
        let ask = |node: &Node| {
            let routes = Routes::ask(&mut self.link(node).ok()?.connection, node);
            routes.or_else(|| {
                self.hang_up(node);
                None
            })
        };
        if let Some(routes) = masters.iter().find_map(ask) {
            self.routes = routes;
        }
    }

    fn send(&mut self, node: &Node, part: &[Pending], pipeline: &Pipeline<'_>) -> RedisResult<()> {
        const FLUSH_BYTES: usize = 64 << 10;
        let (connection, mut bytes) = (&mut self.link(node)?.connection, Vec::new());
        for (at, it) in part.iter().enumerate() {
            if let Some((_, true)) = it.sent_on {
                cmd("ASKING").write_packed_command(&mut bytes);
            }
            (pipeline.command)(it.index).write_packed_command(&mut bytes);
            if bytes.len() >= FLUSH_BYTES || at + 1 == part.len() {
                connection.send_packed_command(&bytes)?;
                bytes.clear();
            }
        }
        Ok(())
    }

    /// Takes commands off `part` as they are settled or put in `again`. Returns a reason to look
    /// for new routes, if there is one.
    fn receive(
        &mut self,
        node: &Node,
        part: &mut &[Pending],
        pipeline: &mut Pipeline<'_>,
        again: &mut Vec<Pending>,
    ) -> RedisResult<Option<String>> {
        let (name, link) = (&self.server.name, self.links.get_mut(node).expect("it was sent"));
        let wanted = pipeline.replicas;
        let (mut held_back, mut trouble, mut demoted) = (Vec::new(), None, false);
        let mut settle = |it: &Pending, value: Value, replicated: bool| {
            let outcome = match value.extract_error() {
                Ok(_) if !replicated => {
                    Err(StoreError::Failed(format!("a replica of {name} is not keeping up")))
                }
                Ok(value) => Ok(value),
                Err(error) => match (error.code(), error.redirect_node()) {
                    (Some("OOM"), _) => Err(StoreError::Full(name.clone())),
                    (Some("ASK"), Some((address, _))) => {
                        let to = address
                            .rsplit_once(':')
                            .and_then(|(host, port)| Some(node.names(host, port.parse().ok()?)));
                        return again.push(Pending { sent_on: to.map(|to| (to, true)), ..*it });
                    }
                    (
                        Some(
                            code @ ("MOVED" | "TRYAGAIN" | "CLUSTERDOWN" | "LOADING" | "BUSY"
                            | "MASTERDOWN" | "READONLY"),
                        ),
                        _,
                    ) => {
                        (trouble, demoted) =
                            (Some(one_line(&error)), demoted || code == "READONLY");
                        return again.push(Pending {
                            sent_on: it.sent_on.clone().filter(|to| !to.1),
                            ..*it
                        });
                    }
                    _ => Err(refused(name, &error)),
                },
            };
            (pipeline.reply)(it.index, outcome);
        };
        for it in *part {
            if let Some((_, true)) = it.sent_on {
                link.connection.recv_response()?;
            }
            let value = link.connection.recv_response()?;
            if wanted != Replicas::Ignored {
                held_back.push(value);
            } else {
                settle(part.split_off_first().expect("one for each reply"), value, true);
            }
        }
        let replicated =
            held_back.is_empty() || link.replicate(self.timeout)? || wanted == Replicas::Awaited;
        std::mem::take(part)
            .iter()
            .zip(held_back)
            .for_each(|(it, value)| settle(it, value, replicated));
        if demoted {
            // After a fail-over, the same name may lead to the new master.
            self.hang_up(node);
        }
        Ok(trouble)
    }

    fn collect<T: FromRedisValue>(
        &mut self,
        keys: &[String],
        pending: Vec<Pending>,
        replicas: Replicas,
        command: &dyn Fn(usize) -> Cmd,
    ) -> Result<Vec<T>, StoreError> {
        let mut replies = Vec::new();
        self.persist(
            keys,
            pending,
            Pipeline { command, reply: &mut |_, reply| replies.push(reply), replicas },
        )?;
        let parse = |value| {
            T::from_redis_value(value).map_err(|error| refused(&self.server.name, &error.into()))
        };
        replies.into_iter().map(|reply| reply.and_then(parse)).collect()
    }

    fn one<T: FromRedisValue>(
        &mut self,
        key: &str,
        replicas: Replicas,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let pending = vec![Pending { index: 0, sent_on: None }];
        Ok(self.collect(&[key.into()], pending, replicas, &|_| command.clone())?.remove(0))
    }

    /// Asks the node that has `key`.
    pub(crate) fn read<T: FromRedisValue>(
        &mut self,
        key: &str,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        self.one(key, Replicas::Ignored, command)
    }

    /// Changes `key`, on the replicas too if they keep up.
    pub(crate) fn write(&mut self, key: &str, command: &Cmd) -> Result<(), StoreError> {
        self.one(key, Replicas::Awaited, command)
    }

    /// Runs a command for each key, without waiting for the replicas.
    pub(crate) fn delete(
        &mut self,
        keys: &[String],
        command: impl Fn(usize) -> Cmd,
    ) -> Result<(), StoreError> {
        let pending = (0..keys.len()).map(|index| Pending { index, sent_on: None }).collect();
        self.collect::<()>(keys, pending, Replicas::Ignored, &command).map(drop)
    }

    pub(crate) fn ask_every_master<T: FromRedisValue>(
        &mut self,
        command: &Cmd,
    ) -> Result<Vec<T>, StoreError> {
        let to_each = self
            .routes
            .masters()
            .into_iter()
            .map(|node| Pending { index: 0, sent_on: Some((node, false)) });
        self.collect(&[], to_each.collect(), Replicas::Ignored, &|_| command.clone())
    }

    /// A connection of its own to the node that has `key`, subscribed to `channel`.
    pub(crate) fn subscribe(&self, key: &str, channel: &str) -> Result<Connection, StoreError> {
        let connection = self.server.connect(self.routes.master_of(key), self.timeout);
        let subscribed =
            connection.and_then(|mut it| cmd("SUBSCRIBE").arg(channel).exec(&mut it).map(|()| it));
        subscribed.map_err(|error| refused(&self.server.name, &error))
    }
}

fn refused(server: &str, error: &RedisError) -> StoreError {
    StoreError::Failed(format!("a request to {server} failed: {}", one_line(error)))
}
