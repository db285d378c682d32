//! The reverse page table: from an emulated frame back to its virtual page, in one read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::errno::Errno;

use crate::addr::{FrameNo, PageNo};
use crate::os::mapping::Mapping;

/// The size of the page that a frame is part of. Translation is by 4 KiB regardless.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageSize {
    /// 4 KiB.
    Small = 1,
    /// 2 MiB.
    Huge,
    /// 1 GiB.
    Gigantic,
}

/// What a frame holds: 2 bits of size, 1 of sharing, 16 of process id and 40 of page number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    /// The size of its page.
    pub size: PageSize,
    /// Whether a forked relative may have the same page.
    pub shared: bool,
    /// The low bits of the process id.
    pub process: u16,
    /// The virtual page.
    pub page: PageNo,
}

/// A flat array of owners.
pub struct ReverseTable(Mapping<AtomicU64>);

impl ReverseTable {
    /// A table of `frames` empty frames.
    pub fn new(frames: usize) -> Result<Self, Errno> {
        Mapping::private(frames).map(Self)
    }

    /// Notes that a page has come, or gone.
    pub fn set(&self, frame: FrameNo, owner: Option<Owner>) {
        let pack = |Owner { size, shared, process, page }| {
            (size as u64) << 57 | u64::from(shared) << 56 | u64::from(process) << 40 | page.0 as u64
        };
        self.0[frame.0].store(owner.map_or(0, pack), Relaxed);
    }

    /// The page in a frame.
    #[inline]
    pub fn get(&self, frame: FrameNo) -> Option<Owner> {
        let word = self.0[frame.0].load(Relaxed);
        let sizes = [None, Some(PageSize::Small), Some(PageSize::Huge), Some(PageSize::Gigantic)];
        Some(Owner {
            size: sizes[(word >> 57 & 3) as usize]?,
            shared: word >> 56 & 1 == 1,
            process: (word >> 40) as u16,
            page: PageNo(word as usize & ((1 << 40) - 1)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_comes_back() {
        let table = ReverseTable::new(2).unwrap();
        for (size, shared) in [(PageSize::Small, true), (PageSize::Gigantic, false)] {
            let owner = Some(Owner { size, shared, process: 0xfedc, page: PageNo((1 << 40) - 2) });
            table.set(FrameNo(1), owner);
            assert_eq!([table.get(FrameNo(0)), table.get(FrameNo(1))], [None, owner]);
        }
        table.set(FrameNo(1), None);
        assert_eq!(table.get(FrameNo(1)), None);
    }
}
