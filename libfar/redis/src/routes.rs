//! Which node has which keys.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use far_config::HostPort;
use redis::{FromRedisValue, Value};
use serde::{Deserialize, Serialize};

const HASH_SLOTS: u16 = 16384;

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Node(pub String, pub u16);

impl Node {
    /// A node that `self` has named. It leaves the host out where that is its own.
    pub(crate) fn names(&self, host: &str, port: u16) -> Self {
        Self(if matches!(host, "" | "?") { self.0.clone() } else { host.into() }, port)
    }

    pub(crate) fn place(&self) -> HostPort {
        HostPort { host: self.0.to_ascii_lowercase(), port: self.1 }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place().fmt(f)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Routes {
    /// The master of each range of hash slots, by the start of the range.
    masters: BTreeMap<u16, Node>,
    /// A cluster's masters and replicas, each with the host name that it announces, if any.
    cluster: Vec<(Node, Option<String>)>,
}

impl Routes {
    pub(crate) fn all_to(node: &Node) -> Self {
        Self { masters: BTreeMap::from([(0, node.clone())]), cluster: Vec::new() }
    }

    /// From the reply that `asked` gave to `CLUSTER SLOTS`.
    pub(crate) fn of_cluster(ranges: &[Vec<Value>], asked: &Node) -> Self {
        let describe = |node: &Value| {
            let [host, Value::Int(port), rest @ ..] = node.as_sequence()? else { return None };
            let host = String::from_redis_value_ref(host).unwrap_or_default();
            let about = rest.get(1).map(BTreeMap::<String, String>::from_redis_value_ref);
            let hostname = about.and_then(|about| about.ok()?.remove("hostname"));
            Some((asked.names(&host, *port as u16), hostname.filter(|name| !name.is_empty())))
        };
        let (mut routes, mut cluster) = (Self::all_to(asked), BTreeSet::new());
        for range in ranges {
            let [Value::Int(start), _, nodes @ ..] = &range[..] else { continue };
            routes.masters.extend(nodes.first().and_then(describe).map(|it| (*start as u16, it.0)));
            cluster.extend(nodes.iter().filter_map(describe));
        }
        Self { cluster: Vec::from_iter(cluster), ..routes }
    }

    pub(crate) fn is_cluster(&self) -> bool {
        !self.cluster.is_empty()
    }

    /// No key of ours has a hash tag.
    pub(crate) fn master_of(&self, key: &str) -> &Node {
        let slot = crc16::State::<crc16::XMODEM>::calculate(key.as_bytes()) % HASH_SLOTS;
        self.masters.range(..=slot).next_back().expect("there is a route from 0").1
    }

    pub(crate) fn masters(&self) -> BTreeSet<Node> {
        self.masters.values().cloned().collect()
    }

    /// Masters and replicas.
    pub(crate) fn nodes(&self) -> BTreeSet<Node> {
        self.masters.values().chain(self.cluster.iter().map(|it| &it.0)).cloned().collect()
    }

    pub(crate) fn hostname(&self, node: &Node) -> Option<&str> {
        self.cluster.iter().find(|it| it.0 == *node)?.1.as_deref()
    }
}
