//! A last-level cache: 64-byte lines, 16 ways, LRU, write-allocate.

use far_config::Bytes;

pub(super) const LINE_BYTES: usize = 64;
const WAYS: usize = 16;

/// Each set holds lines and whether they are dirty, the most recently used first.
pub(super) struct Cache(Vec<Vec<(usize, bool)>>);

/// What an access did to its line.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Effect {
    pub missed: bool,
    pub dirtied: bool,
}

impl Cache {
    pub(super) fn new(size: Bytes) -> Self {
        Self(vec![Vec::new(); (size.0 as usize / LINE_BYTES / WAYS).max(1)])
    }

    pub(super) fn access(&mut self, line: usize, write: bool) -> Effect {
        let sets = self.0.len();
        let set = &mut self.0[line % sets];
        let found = set.iter().position(|&(held, _)| held == line).map(|way| set.remove(way));
        let was_dirty = found.is_some_and(|(_, dirty)| dirty);
        set.truncate(WAYS - 1);
        set.insert(0, (line, was_dirty || write));
        Effect { missed: found.is_none(), dirtied: write && !was_dirty }
    }
}
