//! One round of commands to one node, and what each reply calls for.

use std::time::Duration;

use far_store::StoreError;
use redis::{Cmd, Value, cmd};

use super::error::LinkError;
use super::link::Link;
use super::routes::Node;

/// What a pipeline asks of a master's replicas.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Replicas {
    Ignored,
    /// They are waited for, but the master's success counts without them.
    Awaited,
    Required,
}

/// A command that has not been answered for good.
#[derive(Clone)]
pub(crate) struct Pending {
    pub index: usize,
    /// The node to which it must go. The flag says that ASKING must come first.
    pub target: Option<(Node, bool)>,
}

impl Pending {
    /// A redirection holds for only one try.
    pub(crate) fn again(&self) -> Self {
        Self { index: self.index, target: self.target.clone().filter(|target| !target.1) }
    }

    fn is_redirected(&self) -> bool {
        matches!(self.target, Some((_, true)))
    }
}

pub(crate) struct Pipeline<'a> {
    pub command: &'a dyn Fn(usize) -> Cmd,
    pub reply: &'a mut dyn FnMut(usize, Result<Value, StoreError>),
    pub replicas: Replicas,
    pub replica_timeout: Duration,
    /// The server's, for messages.
    pub name: &'a str,
    /// What is to be sent in the next round.
    pub pending: Vec<Pending>,
}

pub(crate) fn failure(server: &str, error: &LinkError) -> StoreError {
    let fix = error.fix().map(|fix| format!("; {fix}")).unwrap_or_default();
    StoreError::Failed(format!("a request to {server} failed: {error}{fix}"))
}

impl Pipeline<'_> {
    pub(crate) fn send(&self, link: &mut Link, part: &[Pending]) -> Result<(), LinkError> {
        const FLUSH_BYTES: usize = 64 << 10;
        let mut bytes = Vec::new();
        for (at, it) in part.iter().enumerate() {
            if it.is_redirected() {
                cmd("ASKING").write_packed_command(&mut bytes);
            }
            (self.command)(it.index).write_packed_command(&mut bytes);
            if bytes.len() >= FLUSH_BYTES || at + 1 == part.len() {
                link.send(&bytes)?;
                bytes.clear();
            }
        }
        Ok(())
    }

    /// Takes commands off `part` as they are settled or put back in `pending`. Returns a reason to
    /// look for new routes, if there is one.
    pub(crate) fn receive(
        &mut self,
        link: &mut Link,
        node: &Node,
        part: &mut &[Pending],
    ) -> Result<Option<LinkError>, LinkError> {
        let (mut held_back, mut trouble) = (Vec::new(), None);
        for it in *part {
            if it.is_redirected() {
                link.receive()?;
            }
            let value = link.receive()?;
            if self.replicas == Replicas::Ignored {
                part.split_off_first();
                trouble = self.settle(node, it, value, true).or(trouble);
            } else {
                held_back.push(value);
            }
        }
        let has_written = held_back.iter().any(|value| !matches!(value, Value::ServerError(_)));
        let replicated = !has_written
            || link.replicate(self.replica_timeout)?
            || self.replicas == Replicas::Awaited;
        for (it, value) in std::mem::take(part).iter().zip(held_back) {
            trouble = self.settle(node, it, value, replicated).or(trouble);
        }
        Ok(trouble)
    }

    fn settle(
        &mut self,
        node: &Node,
        it: &Pending,
        value: Value,
        replicated: bool,
    ) -> Option<LinkError> {
        const PASSING: [&str; 7] =
            ["MOVED", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "BUSY", "MASTERDOWN", "READONLY"];
        let name = self.name;
        let outcome = match value.extract_error().map_err(LinkError::from) {
            Ok(value) if replicated => Ok(value),
            Ok(_) => Err(StoreError::Failed(format!("a replica of {name} is not keeping up"))),
            Err(error) => match error.code().unwrap_or_default() {
                "OOM" => Err(StoreError::Full(name.into())),
                "ASK" => {
                    let text = error.to_string();
                    let place = text.rsplit(' ').next().and_then(|place| place.rsplit_once(':'));
                    let to =
                        place.and_then(|(host, port)| Some(node.names(host, port.parse().ok()?)));
                    self.pending.push(Pending { index: it.index, target: to.map(|to| (to, true)) });
                    return None;
                }
                code if PASSING.contains(&code) => {
                    self.pending.push(it.again());
                    return Some(error);
                }
                _ => Err(failure(name, &error)),
            },
        };
        (self.reply)(it.index, outcome);
        None
    }
}
