//! MARB's prefetcher and evictor, which share one stream table, and the predictors that get the
//! misses which no stream explains.
//!
//! The trace is a sample: it shows faults, tripwires and parked pages. What lies between two
//! sightings of a stream is taken to have been used too.

mod accuracy;
mod array_search;
mod evictor;
mod flow;
mod forecast;
mod forecaster;
mod history;
mod indirect;
mod lengths;
mod miss_log;
mod miss_rate;
mod object_size;
mod path;
mod prefetcher;
mod refault;
mod sampler;
mod spatial;
mod stream_table;
mod temporal;
mod trainer;

use evictor::Evictor;
use far_sys::addr::{PageNo, WINDOW_PAGES};
use forecaster::Forecaster;
use prefetcher::Prefetcher;
use spatial::Spatial;
use stream_table::{Sighting, StreamTable};

use super::{Access, Memory, Policy, Victims};

/// After a miss has led to a prefetch, this many more are worth a wake-up each. Together those cost
/// less than the misses of one late start.
const EAGER_MISSES: usize = 16;

/// Whether streams come and go in whole windows. That saves a third of their shootdowns, and holds
/// back about one more window for each, which a small budget cannot spare.
fn moves_whole_windows(memory: &dyn Memory) -> bool {
    memory.capacity() >= 64 * WINDOW_PAGES
}

/// Which parts are on.
#[derive(Clone, Copy)]
pub(crate) struct Parts {
    /// Prefetch along streams.
    pub stride: bool,
    /// Join the runs of a nested loop into one stream.
    pub nested: bool,
    /// Prefetch along orders that repeat.
    pub temporal: bool,
    /// Prefetch along the pointers in an array.
    pub indirect: bool,
    /// Fetch the rest of a block along with a miss.
    pub spatial: bool,
    /// Pages that the trace shows in use are kept longer. Otherwise the order is FIFO.
    pub lru: bool,
    pub streams_first: bool,
    /// Pages like those that return soon after eviction are kept longer.
    pub refault: bool,
}

impl Parts {
    pub(crate) const ALL: Self = Self {
        stride: true,
        nested: true,
        temporal: true,
        indirect: true,
        spatial: true,
        lru: true,
        streams_first: true,
        refault: true,
    };
    pub(crate) const NONE: Self = Self {
        stride: false,
        nested: false,
        temporal: false,
        indirect: false,
        spatial: false,
        lru: false,
        streams_first: false,
        refault: false,
    };
}

pub(crate) struct Marb {
    streams: StreamTable,
    prefetcher: Prefetcher,
    forecaster: Forecaster,
    spatial: Option<Spatial>,
    evictor: Evictor,
    /// For how many more misses it wants each one at once.
    eagerness: usize,
}

impl Marb {
    pub(crate) fn new(parts: Parts) -> Self {
        Self {
            streams: StreamTable::new(parts.nested),
            prefetcher: Prefetcher::new(parts.stride),
            forecaster: Forecaster::new(parts),
            spatial: parts.spatial.then(Spatial::default),
            evictor: Evictor::new(parts),
            eagerness: 0,
        }
    }

    /// Ends the predictions that have not moved while `idle` pages were used.
    fn retire(&mut self, idle: u64) {
        let Self { streams, prefetcher, forecaster, evictor, .. } = self;
        let since = evictor.history.clock().saturating_sub(idle);
        streams.retire(since, |flow| prefetcher.abandon(flow, evictor));
        forecaster.retire(since, evictor);
    }

    /// Gives the access to whichever predictor explains it.
    fn explain(&mut self, access: Access, memory: &mut dyn Memory) {
        let Self { streams, prefetcher, forecaster, evictor, .. } = self;
        let page = access.page;
        let sampled = evictor.end_sample(page);
        if forecaster.follow(access, evictor, memory) {
            return;
        }
        let clock = evictor.history.clock();
        streams.expire(clock, |flow| prefetcher.abandon(flow, evictor));
        match streams.sight(page, clock, memory) {
            Sighting::Ahead { trained_on } => {
                trained_on.into_iter().for_each(|page| evictor.reclassify_as_stream(page));
                let (flow, others) = streams.latest(clock);
                prefetcher.advance(flow, access, others, evictor, memory);
                forecaster.note_stream(access, flow.path.stride);
            }
            Sighting::Behind(flow) if evictor.was_just_streamed(page, memory) => flow.note(access),
            _ if sampled => {}
            _ => self.note_stray(access, memory),
        }
    }

    fn note_stray(&mut self, access: Access, memory: &mut dyn Memory) {
        let Self { forecaster, spatial, evictor, .. } = self;
        let note = evictor.history.get(access.page);
        memory.count_hits(usize::from(note.is_unused_prefetch()));
        evictor.used_at_random(access.page, memory);
        if note.class.is_away() && note.used_at > 0 {
            forecaster.note_miss(access, evictor, memory);
            spatial.iter_mut().for_each(|it| it.note_miss(access.page, evictor, memory));
        }
    }
}

impl Policy for Marb {
    fn observe(&mut self, access: Access, memory: &mut dyn Memory) {
        let missed = self.evictor.history.class(access.page).is_away();
        let prefetches = self.evictor.prefetches;
        self.explain(access, memory);
        if missed {
            self.eagerness = match self.evictor.prefetches > prefetches {
                true => EAGER_MISSES,
                false => self.eagerness.saturating_sub(1),
            };
        }
    }

    fn is_eager(&self) -> bool {
        self.eagerness > 0
    }

    fn tripwires(&self) -> usize {
        self.streams.tripwires() + self.forecaster.tripwires()
    }

    fn adopt(&mut self, page: PageNo) {
        self.evictor.adopt(page);
    }

    fn choose(&mut self, wanted: usize, memory: &dyn Memory, victims: &mut Victims) {
        // By then all memory has turned over twice, so what waits for the stream is only in the
        // way.
        self.retire(2 * memory.capacity() as u64);
        self.evictor.choose(wanted, memory, victims);
        if victims.pages.is_empty() {
            let Self { streams, prefetcher, evictor, .. } = self;
            streams.expire(u64::MAX, |flow| prefetcher.abandon(flow, evictor));
            streams.retire(evictor.history.clock(), |flow| prefetcher.abandon(flow, evictor));
            evictor.choose_any(wanted, memory, victims);
        }
        // Forecasts go last, since one takes thousands of pages to read far ahead again.
        if victims.pages.is_empty() {
            self.retire(0);
            self.evictor.choose_any(wanted, memory, victims);
        }
        self.spatial.iter_mut().for_each(|it| it.note_victims(&victims.pages, memory));
    }
}
