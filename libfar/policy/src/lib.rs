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

pub use leap::Leap;
pub use quality::PrefetchQuality;
pub use readahead::Readahead;

use far_config::PolicyName;
use far_sys::addr::PageNo;

/// A use of a page by the program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The page.
    pub page: PageNo,
    /// Whether it was a write.
    pub write: bool,
}

/// Where a page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It is unmapped, or holds only zeros, or cannot be moved.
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

    /// Learns of a local page that it may have missed.
    fn adopt(&mut self, page: PageNo);

    /// Adds about `wanted` pages to `victims`, and never more than a window's worth beyond that.
    fn choose(&mut self, wanted: usize, memory: &dyn Memory, victims: &mut Victims);
}

/// A new policy of that name.
pub fn named(name: PolicyName) -> Box<dyn Policy> {
    let marb = |prefetch, lru, streams_first| {
        Box::new(marb::Marb::new(marb::Parts { prefetch, lru, streams_first }))
    };
    match name {
        PolicyName::Marb => marb(true, true, true),
        PolicyName::MarbLru => marb(false, true, false),
        PolicyName::MarbStreams => marb(false, false, true),
        PolicyName::MarbPrefetch => marb(true, false, false),
        PolicyName::Readahead => Box::<Readahead>::default(),
    }
}

/// A policy that prefetches nothing and evicts in order of arrival.
pub fn on_demand() -> Box<dyn Policy> {
    Box::<fifo::Fifo>::default()
}

#[cfg(test)]
mod tests;
