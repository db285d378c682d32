//! How well a prefetcher does.

/// MARB's two measures of a prefetcher. Each is zero where there is nothing to measure.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PrefetchQuality {
    /// The share of prefetched pages that were used.
    pub accuracy: f64,
    /// The share of accesses to far pages that a prefetch had served.
    pub coverage: f64,
}

impl PrefetchQuality {
    /// From pages prefetched, those of them that were used, and waits for the store.
    pub fn new(prefetched: u64, hits: u64, remote_faults: u64) -> Self {
        let share_of = |whole: u64| hits as f64 / whole.max(1) as f64;
        Self { accuracy: share_of(prefetched), coverage: share_of(hits + remote_faults) }
    }
}
