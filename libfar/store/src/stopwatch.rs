//! Measuring how long a server has kept us waiting.

use std::time::{Duration, Instant};

/// A longer gap between two readings is taken to mean that this process was stopped.
const LONGEST_GAP: Duration = Duration::from_secs(1);

/// A stopwatch that leaves out most of the time for which the process was stopped, so that a job
/// that is continued after an hour does not blame its servers.
pub struct Stopwatch {
    read_at: Instant,
    elapsed: Duration,
}

impl Stopwatch {
    /// Starts one.
    pub fn start() -> Self {
        Self { read_at: Instant::now(), elapsed: Duration::ZERO }
    }

    /// The time so far. It must be read at least once a second.
    pub fn elapsed(&mut self) -> Duration {
        let last = std::mem::replace(&mut self.read_at, Instant::now());
        self.elapsed += (self.read_at - last).min(LONGEST_GAP);
        self.elapsed
    }
}
