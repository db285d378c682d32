//! Buffers that must stay resident during a system call, where the kernel cannot wait for us.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use nix::errno::Errno;

use far_sys::addr::{PageNo, Run};
use far_sys::mapping::Mapping;

const PLACES: usize = 1 << 16;

/// Lock-free, since a signal handler may do I/O. Each place is a start and an end, or zeros.
pub struct Holds {
    places: Mapping<[AtomicU64; 2]>,
    high_water: AtomicUsize,
}

/// Keeps the evictor off a run until it is dropped.
pub struct Hold(&'static [AtomicU64; 2]);

impl Hold {
    /// Extends the hold over `run`, and over whatever lies between.
    pub fn widen(&self, run: Run) {
        self.0[0].fetch_min(run.start.0.max(1) as u64, SeqCst);
        self.0[1].fetch_max(run.end.0 as u64, SeqCst);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0[1].store(0, SeqCst);
        self.0[0].store(0, SeqCst);
    }
}

impl Holds {
    pub fn new() -> Result<Self, Errno> {
        Ok(Self { places: Mapping::private(PLACES)?, high_water: AtomicUsize::new(0) })
    }

    /// The caller checks the pages afterwards, and the evictor checks the holds after claiming, so
    /// one of them sees the other.
    pub fn add(&'static self, run: Run) -> Option<Hold> {
        let start = run.start.0.max(1) as u64;
        let take =
            |place: &[AtomicU64; 2]| place[0].compare_exchange(0, start, SeqCst, SeqCst).is_ok();
        let index = self.places.iter().position(take)?;
        self.high_water.fetch_max(index + 1, SeqCst);
        self.places[index][1].store(run.end.0 as u64, SeqCst);
        Some(Hold(&self.places[index]))
    }

    pub fn current(&self) -> Vec<Run> {
        let places = self.places[..self.high_water.load(SeqCst)].iter();
        let runs =
            places.map(|place| place.each_ref().map(|page| PageNo(page.load(SeqCst) as usize)));
        runs.filter(|[start, end]| start < end).map(|[start, end]| Run { start, end }).collect()
    }
}
