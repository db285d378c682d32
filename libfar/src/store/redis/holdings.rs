//! Which generations a process has pages in.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// How many neighbouring slots share a key.
pub const CHUNK_SLOTS: u32 = 64;

/// Numbers what a process wrote between two forks. It is unique in its family, and never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u32);

/// A process's stake in a generation.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Stake {
    /// How many of its pages the process needs.
    pub pages: usize,
    /// The slots that it no longer needs. A child inherits this list, so for whoever is left as the
    /// only holder it is complete.
    pub garbage: Vec<u32>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Holdings {
    /// Where stores go. The others are frozen.
    pub current: Generation,
    pub stakes: BTreeMap<Generation, Stake>,
    /// No key of these generations has this number or a higher one, and the registry knows so.
    pub chunks: u32,
}

impl Holdings {
    pub fn new(current: Generation) -> Self {
        Self { current, stakes: BTreeMap::from([(current, Stake::default())]), chunks: 0 }
    }

    /// The same pages, all frozen.
    pub fn succeeded_by(&self, current: Generation) -> Self {
        let mut next = Self { current, ..self.clone() };
        next.stakes.insert(current, Stake::default());
        next
    }

    pub fn stake(&mut self, generation: Generation) -> &mut Stake {
        self.stakes.entry(generation).or_default()
    }

    pub fn needs(&self, generation: Generation) -> bool {
        generation == self.current || self.stakes.get(&generation).is_some_and(|it| it.pages > 0)
    }
}
