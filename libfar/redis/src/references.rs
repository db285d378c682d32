//! Which generations a process has pages in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How many neighbouring slots share a key.
pub(crate) const CHUNK_SLOTS: u32 = 64;

/// Numbers what a process wrote between two forks. It is unique in its family, and never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub u32);

/// A process's usage in a generation.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// How many of its pages the process needs.
    pub pages: usize,
    /// The slots that it no longer needs. A child inherits this list, so for whoever is left as the
    /// only holder it is complete.
    pub garbage: Vec<u32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct References {
    /// Where stores go. The others are frozen.
    pub current: Generation,
    pub usages: BTreeMap<Generation, Usage>,
    /// No key of these generations has this number or a higher one, and the registry knows so.
    pub chunks: u32,
}

impl References {
    pub(crate) fn new(current: Generation) -> Self {
        Self { current, usages: BTreeMap::from([(current, Usage::default())]), chunks: 0 }
    }

    /// The same pages, all frozen.
    pub(crate) fn succeeded_by(&self, current: Generation) -> Self {
        let mut next = Self { current, ..self.clone() };
        next.usages.insert(current, Usage::default());
        next
    }

    pub(crate) fn usage(&mut self, generation: Generation) -> &mut Usage {
        self.usages.entry(generation).or_default()
    }

    pub(crate) fn needs(&self, generation: Generation) -> bool {
        generation == self.current || self.usages.get(&generation).is_some_and(|it| it.pages > 0)
    }
}
