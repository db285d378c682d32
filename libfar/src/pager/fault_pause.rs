//! A short pause in serving faults, during which scattered pages can be moved cheaply.
//!
//! Moving a run of pages interrupts every core that is running the program, and in a virtual machine
//! that costs as much as a fault. A program whose victims are scattered is faulting all the time, so
//! holding its next fault for a moment idles its core, and an idle core is not interrupted.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use far_sys::futex::EventCount;

/// How long the caller waits for a fault to be held.
const ONSET: Duration = Duration::from_micros(40);
/// How long a fault is held at most, since threads that do not fault keep the moves slow.
const LONGEST: Duration = Duration::from_micros(400);

#[derive(Default)]
pub struct FaultPause {
    called: AtomicBool,
    observed: AtomicBool,
    over: EventCount,
}

/// Ends the pause when dropped.
pub struct During<'a>(&'a FaultPause);

impl FaultPause {
    pub fn call(&self) -> During<'_> {
        self.observed.store(false, SeqCst);
        self.called.store(true, SeqCst);
        let since = Instant::now();
        while !self.observed.load(SeqCst) && since.elapsed() < ONSET {
            std::hint::spin_loop();
        }
        During(self)
    }

    /// Called by a handler that has a fault in hand.
    pub fn wait_out(&self) {
        let key = self.over.prepare_wait();
        if self.called.load(SeqCst) {
            self.observed.store(true, SeqCst);
            self.over.wait(key, Some(LONGEST));
            self.called.store(false, SeqCst);
        }
    }
}

impl Drop for During<'_> {
    fn drop(&mut self) {
        self.0.called.store(false, SeqCst);
        self.0.over.notify();
    }
}
