//! Which node of a cluster has which keys.

use std::collections::BTreeMap;

use redis::{Connection, FromRedisValue, Value, cmd};

const HASH_SLOTS: u16 = 16384;

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Node(pub String, pub u16);

impl Node {
    /// A node that `self` has named. It leaves the host out where that is its own.
    pub(crate) fn names(&self, host: &str, port: u16) -> Self {
        Self(if matches!(host, "" | "?") { self.0.clone() } else { host.into() }, port)
    }
}

/// The master of each range of hash slots, by the start of the range.
#[derive(Clone)]
pub(crate) struct Routes(BTreeMap<u16, Node>);

impl Routes {
    pub(crate) fn all_to(node: &Node) -> Self {
        Self(BTreeMap::from([(0, node.clone())]))
    }

    /// None from a server that is not a cluster.
    pub(crate) fn ask(connection: &mut Connection, node: &Node) -> Option<Self> {
        let ranges: Vec<Vec<Value>> = cmd("CLUSTER").arg("SLOTS").query(connection).ok()?;
        let route = |range: &Vec<Value>| {
            let [Value::Int(start), _, Value::Array(master), ..] = &range[..] else { return None };
            let [host, Value::Int(port), ..] = &master[..] else { return None };
            let host = String::from_redis_value_ref(host).unwrap_or_default();
            Some((*start as u16, node.names(&host, *port as u16)))
        };
        let mut routes = Self::all_to(node);
        routes.0.extend(ranges.iter().filter_map(route));
        Some(routes)
    }

    /// No key of ours has a hash tag.
    pub(crate) fn master_of(&self, key: &str) -> &Node {
        let slot = crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % HASH_SLOTS;
        self.0.range(..=slot).next_back().expect("there is a route from 0").1
    }

    pub(crate) fn masters(&self) -> Vec<Node> {
        Vec::from_iter(std::collections::BTreeSet::from_iter(self.0.values().cloned()))
    }
}
