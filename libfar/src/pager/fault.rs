//! Serves one fault. It leaves every decision about the store to the policy.

mod ahead;
mod evictor;
mod load;
mod neighbours;

use std::fs::File;
use std::slice;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use far_policy::Access;
use far_policy::trace::wake::WakeRule;
use far_policy::trace::{self, Tap};
use far_store::{Channel, Completion, Lane, Request, StoreError, SwapAddr};
use far_sys::addr::Page;
use far_sys::inspect::Presence;
use far_sys::uffd::Fault;
pub(super) use load::Load;

use super::Pager;
use super::budget::Room;
use super::entry::{Entry, Flag};
use super::fetch_queue::FetchQueue;
use super::huge::HugePages;
use super::kernel::STALE;
use super::newest_mapping::NewestMapping;
use super::pages::Pages;
use super::parking::ParkingLot;
use super::staging::Staging;
use super::sync::{EventCount, diag};
use super::table::{Claim, Refusal};
use super::write_predictor::WritePredictor;
use crate::stats::Counter;

/// The most pages that one fault populates or makes writable. They fit in a core's own cache.
pub(super) const LONGEST_RUN: usize = 128;
/// The thread of a fault that is served before it happens.
pub(super) const NO_THREAD: u32 = 0;

pub(super) struct FaultServer {
    pages: Pages<'static>,
    staging: &'static Staging,
    lot: &'static ParkingLot,
    fetches: &'static FetchQueue,
    zeros: &'static [Page],
    huge_pages: &'static HugePages,
    newest_mapping: &'static NewestMapping,
    longest_run: usize,
    tap: &'static Tap,
    trace_waiting: &'static EventCount,
    recording: Option<&'static File>,
    channel: Box<dyn Channel>,
    /// The faulting page, and then its neighbours in the order that the program will reach them.
    claims: Vec<Claim>,
    wake_rule: WakeRule,
    predictor: WritePredictor,
}

impl FaultServer {
    pub(super) fn new(pager: &'static Pager, lane: Lane) -> Result<Self, StoreError> {
        Ok(Self {
            pages: pager.pages(),
            staging: &pager.staging,
            lot: &pager.lot,
            fetches: &pager.fetches,
            zeros: &pager.zeros,
            huge_pages: &pager.huge_pages,
            newest_mapping: &pager.newest_mapping,
            longest_run: pager.longest_run,
            tap: &pager.tap,
            trace_waiting: &pager.trace_waiting,
            recording: pager.recording.as_ref(),
            channel: pager.store.channel(lane)?,
            claims: Vec::with_capacity(LONGEST_RUN),
            wake_rule: WakeRule::default(),
            predictor: WritePredictor::default(),
        })
    }

    pub(super) fn channel(&mut self) -> &mut dyn Channel {
        &mut *self.channel
    }

    /// Resolves a fault, or sees to it that its thread will try again.
    pub(super) fn serve(&mut self, fault: Fault) {
        if let Some(load) = self.begin(fault) {
            self.finish(load, None);
        }
    }

    /// The same, except that a wait for the store is left to [`Self::finish`].
    pub(super) fn begin(&mut self, fault: Fault) -> Option<Load> {
        let (pages, page) = (self.pages, fault.page);
        if pages.kernel.is_unsettled() && self.meets_event(fault) {
            pages.kernel.wake(page.into());
            return None;
        }
        let seen = pages.table.peek(page);
        // Such a page has left since the fault, or else it is adopted on the attempt to map it.
        let fault = Fault { protected: fault.protected && seen.has(Flag::Resident), ..fault };
        if seen.is_blank() && self.serve_with_huge_page(fault) {
            return None;
        }
        let needs_frame =
            if fault.protected { seen.has(Flag::Shared) } else { !seen.has(Flag::Resident) };
        let needs_room = needs_frame && !seen.has(Flag::Busy);
        let wanted = if fault.protected {
            self.writes_around(page)
        } else if needs_room && seen.is_blank() {
            self.first_touches_around(page)
        } else {
            page.into()
        };
        // Room comes first: a claim held while waiting for the evictor could be in its way.
        let budget = pages.budget;
        let can_wait = fault.thread != NO_THREAD || !budget.is_paused();
        let mut room = if needs_room && can_wait {
            budget.room_for_fault(wanted.len())
        } else {
            budget.no_room()
        };

        match pages.table.claim(page, |entry| entry == seen) {
            Ok(claim) => self.claims.push(claim),
            Err(refusal) => {
                self.defer(fault, refusal);
                return None;
            }
        }
        let spare_room = room.pages().saturating_sub(1);
        let urgent = if fault.protected {
            let is_alike = |entry: Entry| {
                entry.has(Flag::Resident)
                    && !entry.is_writable()
                    && entry.has(Flag::Shared) == needs_room
            };
            self.claim_neighbours(
                wanted,
                if needs_room { spare_room } else { wanted.len() },
                is_alike,
            );
            self.allow_writes(fault.thread);
            false
        } else {
            self.claim_neighbours(wanted, spare_room, Entry::is_blank);
            pages.keep_within_mapping(page, &mut self.claims);
            match self.bring_in(fault, &mut room) {
                Ok(urgent) => urgent,
                Err(at) => return Some(self.begin_load(fault, at, room)),
            }
        };
        self.conclude(fault, room, urgent);
        None
    }

    /// Deals with a fault on a page that pending events concern. Returns whether it is one.
    fn meets_event(&mut self, fault: Fault) -> bool {
        let (kernel, page) = (self.pages.kernel, fault.page);
        match kernel.touch_of(fault) {
            // The evictor's claims may be what keeps the event pending.
            Some(touch) => {
                let serve =
                    |origin| self.serve_ahead_of_events(page, origin, touch.contents.is_some());
                kernel.origin(page).map(serve).is_some()
            }
            // The control thread is the one that applies it.
            None => fault.thread != NO_THREAD && kernel.await_pending(page),
        }
    }

    fn conclude(&mut self, fault: Fault, room: Room<'_>, urgent: bool) {
        let (pages, page) = (self.pages, fault.page);
        drop(room);
        self.record(Access::new(page, fault.write));
        self.announce(urgent);
        // Waking comes last, because the woken thread may take this core at once.
        let run = self.sort_claims();
        self.claims.drain(..).for_each(|claim| _ = pages.table.release(claim));
        pages.kernel.wake(run);
    }

    /// Returns whether the fault's thread has been woken.
    fn serve_with_huge_page(&mut self, fault: Fault) -> bool {
        let claims = self.huge_pages.populate(self.pages, fault.page);
        if claims.is_empty() {
            return false;
        }
        self.pages.stats.add(Counter::FirstTouchFaults, 1);
        self.tap.record(claims.iter().map(|claim| claim.frame), 0, fault.write);
        self.trace_waiting.notify();
        self.pages.release(claims);
        self.pages.kernel.wake(fault.page.window().pages());
        true
    }

    fn defer(&mut self, fault: Fault, refusal: Refusal) {
        let (pages, page) = (self.pages, fault.page);
        if let Refusal::RangeLocked { .. } = refusal {
            pages.table.await_range_lock(page);
        } else if self.staging.take_back(page, pages.kernel) {
            self.tap.record(pages.table.frame(page).into_iter(), fault.thread, fault.write);
            self.record(Access::new(page, fault.write));
        } else if let Some(touch) = pages.kernel.touch_of(fault) {
            self.serve_evictor(page, touch.contents.as_deref());
        } else if let Some(entry) = pages.table.join_waiters(page) {
            return self.wait_behind(fault, entry);
        }
        pages.kernel.wake(page.into());
    }

    /// Another thread is moving the page, and will do the waking.
    fn wait_behind(&mut self, fault: Fault, entry: Entry) {
        self.pages.move_pause.note_wait(fault.page);
        if entry.has(Flag::Resident) || entry.has(Flag::Parked) {
            return;
        }
        self.fetches.note_wait(fault.page);
        if entry.is_evicted() {
            self.pages.stats.add(Counter::RemoteFaults, 1);
            self.tap.record(
                self.pages.table.frame(fault.page).into_iter(),
                fault.thread,
                fault.write,
            );
            self.announce(true);
        }
    }

    /// Serves a fault on a page that is resident by the table. Mostly it has arrived since the fault.
    fn refill(&mut self, writable: bool) {
        let (pages, claim) = (self.pages, &self.claims[0]);
        let presence = pages.kernel.vm.presence(claim.page.into())[0];
        if !presence.is_gone() || !pages.kernel.confirm(claim.page.into()) {
            return;
        }
        let room = &mut pages.budget.no_room();
        let entry = match presence {
            // Only trying to map something tells whether it is in the kernel's swap.
            Presence::NotInCore if !claim.entry.is_safe_to_lose() => {
                if pages.kernel.copy(claim.page, &self.zeros[..1], !writable).is_ok() {
                    pages.account_for_vanished(claim);
                }
                return;
            }
            _ => pages.account_for_vanished(claim),
        };
        self.claims[0].entry = entry;
        match entry.swap_addr() {
            Some(at) => self.load(at, writable, room, None),
            None => pages.install(&mut self.claims, &self.zeros[..1], writable, room),
        }
    }

    /// The first write to a write-protected page.
    fn allow_writes(&mut self, thread: u32) {
        let (pages, page) = (self.pages, self.claims[0].page);
        pages.stats.add(Counter::WriteFaults, 1);
        self.predictor.note_write(page);
        pages.write_credit.note_write_fault();
        self.tap.record(self.claims[..1].iter().map(|claim| claim.frame), thread, true);
        match pages.kernel.unprotect(self.sort_claims()) {
            Ok(()) => {}
            Err(STALE) => return,
            // The run crosses the end of a mapping.
            Err(_) => self.claims.iter().for_each(|it| _ = pages.kernel.unprotect(it.page.into())),
        }
        self.claims.iter_mut().for_each(|claim| claim.entry = claim.entry.unprotected());
    }

    /// Fills the claimed pages. Returns whether the policy should hear of it at once, or else where in
    /// the store the page is.
    fn bring_in(&mut self, fault: Fault, room: &mut Room<'_>) -> Result<bool, SwapAddr> {
        let (pages, entry) = (self.pages, self.claims[0].entry);
        self.tap.record(self.claims.iter().map(|claim| claim.frame), fault.thread, fault.write);
        if entry.has(Flag::Resident) {
            self.refill(true);
            return Ok(false);
        }
        if let Some(copy) = self.lot.copy_of(&self.claims[0]) {
            pages.stats.add(Counter::SampleFaults, 1);
            pages.install(&mut self.claims, slice::from_ref(copy), fault.write, room);
            return Ok(true);
        }
        let Some(at) = entry.swap_addr() else {
            pages.stats.add(Counter::FirstTouchFaults, 1);
            let urgent = self.populate_ahead(fault);
            let zeros = &self.zeros[..self.sort_claims().len()];
            pages.install(&mut self.claims, zeros, true, room);
            return Ok(urgent);
        };
        Err(at)
    }

    fn load(
        &mut self,
        at: SwapAddr,
        writable: bool,
        room: &mut Room<'_>,
        submitted_on: Option<&mut dyn Channel>,
    ) {
        let (pages, batch) = (self.pages, [Request::Load(at)]);
        let report = &mut |completion: Completion<'_>| match completion {
            Completion::Loaded { pages: loaded, .. } => {
                pages.stats.add(Counter::PagesIn, 1);
                pages.install(&mut self.claims, loaded, writable, room);
            }
            Completion::Failed { error, .. } => pages.give_up(&mut self.claims[0], error),
        };
        match submitted_on {
            Some(channel) => channel.complete(&batch, report),
            None => self.channel.execute(&batch, report),
        }
    }

    fn announce(&mut self, urgent: bool) {
        if self.wake_rule.is_due(self.claims.len(), urgent) {
            self.tap.flush();
            self.trace_waiting.notify();
        }
    }

    /// Adds a fault to the recording, if one is being made.
    fn record(&self, access: Access) {
        static FAILED: AtomicBool = AtomicBool::new(false);
        let Some(file) = self.recording.filter(|_| !FAILED.load(Relaxed)) else { return };
        let reference = trace::file::Reference { process: std::process::id(), access };
        if let Err(error) = trace::file::append(file, reference)
            && !FAILED.swap(true, Relaxed)
        {
            diag::warn(format_args!("the trace ends here: {error}"));
        }
    }
}
