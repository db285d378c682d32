//! The part of a fault that waits for the store. Any thread's server may finish it.

use std::time::Duration;

use far_store::{Channel, Request, SwapAddr};
use far_sys::uffd::Fault;

use super::FaultServer;
use crate::pager::budget::Room;
use crate::pager::lines::Lines;
use crate::pager::sync::Instant;
use crate::pager::table::Claim;
use crate::stats::Counter;

/// A fault whose page is claimed, has room, and has yet to come from the store.
#[must_use]
pub(crate) struct Load {
    fault: Fault,
    claim: Claim,
    room: Room<'static>,
    at: SwapAddr,
    writable: bool,
    began: Instant,
}

impl Load {
    /// Sends its request. The loads of one channel must be finished in the order of this.
    pub(crate) fn submit(&self, channel: &mut dyn Channel) {
        channel.submit(&[Request::Load(self.at)]);
    }
}

impl FaultServer {
    pub(super) fn begin_load(&mut self, fault: Fault, at: SwapAddr, room: Room<'static>) -> Load {
        self.pages.stats.add(Counter::RemoteFaults, 1);
        Lines::windows().inspect(|windows| windows.note_miss(fault.page));
        // A recording is to show each write.
        let writable = fault.write
            || self.recording.is_none()
                && (self.pages.can_check_later(&self.claims)
                    || self.predictor.expects_write(fault.page));
        let claim = self.claims.pop().expect("a stored page is claimed, and no neighbour");
        Load { fault, claim, room, at, writable, began: Instant::now() }
    }

    /// Waits for the page, maps it and wakes the thread. Returns how long the page took.
    pub(crate) fn finish(
        &mut self,
        load: Load,
        submitted_on: Option<&mut dyn Channel>,
    ) -> Duration {
        let Load { fault, claim, mut room, at, writable, began } = load;
        self.claims.push(claim);
        self.load(at, writable, &mut room, submitted_on);
        let took = began.elapsed();
        self.pages.stats.note_fault_latency(took);
        let urgent = self.wake_rule.is_clustered(fault.page) || self.tap.is_eager();
        self.conclude(fault, room, urgent);
        took
    }
}
