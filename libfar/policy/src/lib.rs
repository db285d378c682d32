//! What to prefetch and what to evict.
//!
//! A policy does no I/O and reads no clock, so the same code drives the pager and `far replay`. It
//! only advises: nothing that it gets wrong can change a byte of the program's memory.

#![forbid(unsafe_code)]
#![warn(unreachable_pub)]

mod fifo;
mod leap;
mod marb;
mod quality;
mod readahead;
pub mod replay;
pub mod trace;

use std::time::Duration;

use far_config::PolicyName;
use far_sys::addr::PageNo;
pub use leap::Leap;
pub use quality::PrefetchQuality;
pub use readahead::Readahead;

/// How many pages may be parked at once in a memory of that capacity, while a policy waits on so
/// many tripwires.
pub fn parking_limit(capacity: usize, tripwires: usize) -> usize {
    // Each window may have a sample out, and as much again serves the tripwires of a few streams.
    let usual = (capacity / 256).clamp(8, 1024);
    // Those of streams that have ended stay until they are the oldest.
    usual.max(usual / 2 + tripwires.saturating_mul(2).min(capacity / 16).min(4096))
}

/// A use of a page by the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The page.
    pub page: PageNo,
    /// Whether it was a write.
    pub write: bool,
    /// Which thread's it was, as a number below [`THREADS`]. Several threads may have the same.
    pub thread: u8,
}

/// How many threads a trace tells apart.
pub const THREADS: usize = 64;

impl Access {
    /// An access by a thread that is not known.
    pub fn new(page: PageNo, write: bool) -> Self {
        Self { page, write, thread: 0 }
    }
}

/// Where a page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It is unmapped, or holds only zeros, or is not to be moved.
    Nowhere,
    /// In the store.
    Far,
    /// In RAM but unmapped, so that its next use is seen.
    Parked,
    /// In RAM and mapped.
    Local,
    /// On its way in or out.
    Moving,
}

/// Far pages to bring in ahead of use.
#[derive(Clone, Copy)]
pub struct Prefetch<'a> {
    /// The pages.
    pub pages: &'a [PageNo],
    /// Those of them to park rather than map.
    pub tripwires: &'a [PageNo],
    /// Whether they are about to be written, so that it does not pay to track whether they are.
    pub for_writing: bool,
}

/// The memory that a policy manages, real or simulated.
pub trait Memory {
    /// How many pages fit in RAM.
    fn capacity(&self) -> usize;
    /// Where `page` is now.
    fn place(&self, page: PageNo) -> Place;
    /// The words of a local or parked page, if they can be had without a fault. They may be changing.
    fn read(&self, _page: PageNo) -> Option<Vec<u64>> {
        None
    }
    /// The time since some fixed moment.
    fn now(&self) -> Duration;
    /// How long a prefetch takes.
    fn latency(&self) -> Duration;
    /// Starts a prefetch.
    fn prefetch(&mut self, order: Prefetch<'_>);
    /// Reports that the program appears to have used so many prefetched pages.
    fn count_hits(&mut self, pages: usize);
}

/// Local pages to take away.
#[derive(Default)]
pub struct Victims {
    /// Pages to evict.
    pub pages: Vec<PageNo>,
    /// Pages to park, to learn whether they are still in use.
    pub samples: Vec<PageNo>,
}

/// Decides what moves.
pub trait Policy: Send {
    /// Learns of an access. Every fault is one, and some accesses to local pages may be.
    fn observe(&mut self, access: Access, memory: &mut dyn Memory);

    /// Whether misses have lately led to prefetches, so that it pays to report each one at once.
    fn is_eager(&self) -> bool {
        false
    }

    /// About how many tripwires it is waiting on.
    fn tripwires(&self) -> usize {
        0
    }

    /// Learns of a local page that it may have missed.
    fn adopt(&mut self, page: PageNo);

    /// Adds about `wanted` pages to `victims`, and never more than a window's worth beyond that.
    fn choose(&mut self, wanted: usize, memory: &dyn Memory, victims: &mut Victims);
}

/// A new policy of that name.
pub fn named(name: PolicyName) -> Box<dyn Policy> {
    use marb::Parts;
    let parts = match name {
        PolicyName::Marb => Parts::ALL,
        PolicyName::MarbLru => Parts { lru: true, ..Parts::NONE },
        PolicyName::MarbStreams => Parts { streams_first: true, ..Parts::NONE },
        PolicyName::MarbPrefetch => {
            Parts { lru: false, streams_first: false, refault: false, ..Parts::ALL }
        }
        PolicyName::MarbNoStride => Parts { stride: false, ..Parts::ALL },
        PolicyName::MarbNoNested => Parts { nested: false, ..Parts::ALL },
        PolicyName::MarbNoTemporal => Parts { temporal: false, ..Parts::ALL },
        PolicyName::MarbNoIndirect => Parts { indirect: false, ..Parts::ALL },
        PolicyName::MarbNoSpatial => Parts { spatial: false, ..Parts::ALL },
        PolicyName::MarbNoRefault => Parts { refault: false, ..Parts::ALL },
        PolicyName::Readahead => return Box::<Readahead>::default(),
    };
    Box::new(marb::Marb::new(parts))
}

/// A policy that prefetches nothing and evicts in order of arrival.
pub fn on_demand() -> Box<dyn Policy> {
    Box::<fifo::Fifo>::default()
}

#[cfg(test)]
mod tests;
