//! DDR timing, and the two limits that follow from it.

/// A time or a delay, in picoseconds.
pub type Picos = u64;

/// The least delays between commands.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// tRL: from a read to its data.
    pub read_latency: Picos,
    /// tCCD: from a read to the next.
    pub read_to_read: Picos,
    /// tRTP: from a read to closing its row.
    pub read_to_precharge: Picos,
    /// tRP: from closing a row to opening another in that bank.
    pub precharge_to_activate: Picos,
    /// tRCD: from opening a row to reading it.
    pub activate_to_read: Picos,
}

impl Timing {
    /// DDR3-1600.
    pub const DDR3_1600: Self = Self {
        read_latency: 13_750,
        read_to_read: 5_000,
        read_to_precharge: 7_500,
        precharge_to_activate: 13_750,
        activate_to_read: 13_750,
    };

    /// The least time between reads of two rows of one bank. It is the longest round trip through
    /// the tree that a pair of loads without a fence can hide.
    pub const fn row_miss_spacing(&self) -> Picos {
        self.read_to_precharge + self.precharge_to_activate + self.activate_to_read
    }

    /// The fewest entries with which a load value cache keeps each one until its data is back,
    /// when the tree takes `propagation` each way: M > (2 tPD + tRL) / tCCD.
    pub const fn entries_needed(&self, propagation: Picos) -> usize {
        ((2 * propagation + self.read_latency) / self.read_to_read) as usize + 1
    }
}
