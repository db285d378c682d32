//! The processor's cache: write-back, LRU, and as ready to hold a fake line as a true one.

use std::collections::VecDeque;

use super::{BusAddr, Line};

pub(super) struct Cached {
    pub address: BusAddr,
    pub line: Line,
    pub dirty: bool,
}

pub(super) struct Cache {
    capacity: usize,
    /// Least recently used first.
    lines: VecDeque<Cached>,
}

impl Cache {
    pub(super) fn new(capacity: usize) -> Self {
        assert!(capacity > 0, "a cache has room for a line");
        Self { capacity, lines: VecDeque::new() }
    }

    pub(super) fn remove(&mut self, address: BusAddr) -> Option<Cached> {
        self.lines.remove(self.lines.iter().position(|cached| cached.address == address)?)
    }

    /// Takes out the least recently used line, if there is no room for another.
    pub(super) fn make_room(&mut self) -> Option<Cached> {
        (self.lines.len() == self.capacity).then(|| self.lines.pop_front())?
    }

    /// Adds a line as the most recently used.
    pub(super) fn insert(&mut self, cached: Cached) -> &mut Cached {
        self.lines.push_back(cached);
        self.lines.back_mut().expect("just added")
    }
}
