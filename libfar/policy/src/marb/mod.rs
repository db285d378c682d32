//! MARB's prefetcher and evictor, which share one stream table.
//!
//! The trace is a sample: it shows faults, tripwires and parked pages. What lies between two
//! sightings of a stream is taken to have been used too.

mod evictor;
mod flow;
mod history;
mod sampler;
mod stream_table;

use evictor::Evictor;
use flow::Prefetcher;
use stream_table::{Sighting, StreamTable};

use super::{Access, Memory, Policy, Victims};
use far_sys::addr::PageNo;

/// Which of MARB's parts are on.
#[derive(Clone, Copy)]
pub(crate) struct Parts {
    pub prefetch: bool,
    /// Pages that the trace shows in use are kept longer. Otherwise the order is FIFO.
    pub lru: bool,
    pub streams_first: bool,
}

pub(crate) struct Marb {
    streams: StreamTable,
    prefetcher: Prefetcher,
    evictor: Evictor,
}

impl Marb {
    pub(crate) fn new(parts: Parts) -> Self {
        let prefetcher = Prefetcher::new(parts.prefetch);
        Self { streams: StreamTable::default(), prefetcher, evictor: Evictor::new(parts) }
    }

    /// Ends the streams that have not moved while `idle` pages were used.
    fn retire_streams(&mut self, idle: u64) {
        let Self { streams, prefetcher, evictor } = self;
        let since = evictor.history.clock().saturating_sub(idle);
        streams.retire(since, |flow| prefetcher.abandon(flow, evictor));
    }
}

impl Policy for Marb {
    fn observe(&mut self, access: Access, memory: &mut dyn Memory) {
        let Self { streams, prefetcher, evictor } = self;
        let page = access.page;
        let sampled = evictor.end_sample(page);
        let busy_streams = streams.prefetching();
        match streams.sight(page, evictor.history.clock(), memory) {
            Sighting::Ahead(flow) => {
                prefetcher.advance(flow, access, busy_streams, evictor, memory)
            }
            Sighting::Behind(flow) if evictor.was_just_streamed(page, memory) => flow.note(access),
            Sighting::Start { flow, trained_on, displaced } => {
                if let Some(displaced) = displaced {
                    prefetcher.abandon(displaced, evictor);
                }
                trained_on.into_iter().for_each(|page| evictor.reclassify_as_stream(page));
                prefetcher.advance(flow, access, busy_streams, evictor, memory);
            }
            _ if sampled => {}
            _ => {
                if evictor.history.get(page).is_unused_prefetch() {
                    memory.count_hits(1);
                }
                evictor.used_at_random(page, memory);
            }
        }
    }

    fn adopt(&mut self, page: PageNo) {
        self.evictor.adopt(page);
    }

    fn choose(&mut self, wanted: usize, memory: &dyn Memory, victims: &mut Victims) {
        // By then all memory has turned over twice, so what waits for the stream is only in the
        // way.
        self.retire_streams(2 * memory.capacity() as u64);
        self.evictor.choose(wanted, memory, victims);
        if victims.pages.is_empty() {
            self.retire_streams(0);
            self.evictor.choose_any(wanted, memory, victims);
        }
    }
}
