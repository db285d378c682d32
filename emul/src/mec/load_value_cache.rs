//! The load value cache, which holds a line from its first load to its second.

use super::{FAKE_LINE, Line};

/// Names one fetch. Its data is dropped if the entry has gone to another meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket(u64);

/// What a load finds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// It is the first. The caller fetches the line and answers with fake data.
    First(Ticket),
    /// It came before the data, and gets fake data too.
    Early,
    /// It is the second, and the entry is free again.
    Second(Line),
}

#[derive(Clone, Copy)]
struct Entry {
    tag: u64,
    ticket: Ticket,
    /// Zero while the entry is free.
    used_at: u64,
    filled: bool,
}

/// `M` entries, fully associative, replaced in LRU order. It never allocates.
#[derive(Clone)]
pub struct LoadValueCache<const M: usize> {
    entries: [Entry; M],
    lines: [Line; M],
    loads: u64,
}

impl<const M: usize> Default for LoadValueCache<M> {
    #[inline]
    fn default() -> Self {
        let free = Entry { tag: 0, ticket: Ticket(0), used_at: 0, filled: false };
        Self { entries: [free; M], lines: [FAKE_LINE; M], loads: 0 }
    }
}

impl<const M: usize> LoadValueCache<M> {
    #[inline]
    fn find(&self, matches: impl Fn(&Entry) -> bool) -> Option<usize> {
        self.entries.iter().position(|entry| entry.used_at != 0 && matches(entry))
    }

    /// A load of the line `tag`, by either of its addresses.
    #[inline]
    pub fn load(&mut self, tag: u64) -> Lookup {
        self.loads += 1;
        let Some(index) = self.find(|entry| entry.tag == tag) else {
            let oldest = self.entries.iter_mut().min_by_key(|entry| entry.used_at);
            let ticket = Ticket(self.loads);
            *oldest.expect("M is positive") =
                Entry { tag, ticket, used_at: self.loads, filled: false };
            return Lookup::First(ticket);
        };
        let entry = &mut self.entries[index];
        entry.used_at = if entry.filled { 0 } else { self.loads };
        if entry.filled { Lookup::Second(self.lines[index]) } else { Lookup::Early }
    }

    /// The data of a fetch arrives. Returns whether its entry was still there.
    #[inline]
    pub fn fill(&mut self, ticket: Ticket, line: Line) -> bool {
        let Some(index) = self.find(|entry| entry.ticket == ticket) else { return false };
        (self.entries[index].filled, self.lines[index]) = (true, line);
        true
    }

    /// Drops the entry of a line that may have changed.
    #[inline]
    pub fn forget(&mut self, tag: u64) {
        if let Some(index) = self.find(|entry| entry.tag == tag) {
            self.entries[index].used_at = 0;
        }
    }
}
