//! The names of the policies.

/// Who decides what to prefetch and evict.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyName {
    /// Every prefetcher, and MARB's evictor with both LRU order and streams first.
    #[default]
    Marb,
    /// MARB's LRU evictor alone.
    MarbLru,
    /// MARB's streams-first evictor alone.
    MarbStreams,
    /// The prefetchers alone.
    MarbPrefetch,
    /// `marb` without prefetch along streams.
    MarbNoStride,
    /// `marb` with each run of a nested loop as a stream of its own.
    MarbNoNested,
    /// `marb` without prefetch along orders that repeat.
    MarbNoTemporal,
    /// `marb` without prefetch along the pointers in an array.
    MarbNoIndirect,
    /// `marb` without prefetch of the neighbours of a miss.
    MarbNoSpatial,
    /// `marb` without regard to how soon evicted pages return.
    MarbNoRefault,
    /// Sequential readahead and FIFO eviction.
    Readahead,
}

impl PolicyName {
    /// Each policy, as it is spelt.
    pub const ALL: [(&str, PolicyName); 11] = [
        ("marb", Self::Marb),
        ("marb-lru", Self::MarbLru),
        ("marb-streams", Self::MarbStreams),
        ("marb-prefetch", Self::MarbPrefetch),
        ("marb-no-stride", Self::MarbNoStride),
        ("marb-no-nested", Self::MarbNoNested),
        ("marb-no-temporal", Self::MarbNoTemporal),
        ("marb-no-indirect", Self::MarbNoIndirect),
        ("marb-no-spatial", Self::MarbNoSpatial),
        ("marb-no-refault", Self::MarbNoRefault),
        ("readahead", Self::Readahead),
    ];
}
