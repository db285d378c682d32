//! Serves one fault. It leaves every decision about the store to the policy.

use std::slice;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Pager;
use super::budget::Room;
use super::entry::{Entry, Flag};
use super::kernel::STALE;
use super::table::{Claim, Refusal};
use super::write_predictor::WritePredictor;
use crate::stats::Counter;
use far_policy::Access;
use far_store::{Channel, Completion, Lane, Request, StoreError, SwapAddr};
use far_sys::addr::{Page, PageNo, Run};
use far_sys::diag;
use far_sys::inspect::Presence;
use far_sys::uffd::Fault;

/// The most pages that one fault populates or makes writable. They fit in a core's own cache.
pub const LONGEST_RUN: usize = 128;
/// The thread of a fault that is served before it happens.
pub const NO_THREAD: u32 = 0;
/// The policy's thread is woken for three faults this near each other, since they may be a stream.
const NEAR: usize = 64;
/// For other faults it is woken only once in this many records, because a wake-up is dear.
const RECORDS_PER_WAKE: usize = 2048;

pub struct FaultServer {
    pager: &'static Pager,
    channel: Box<dyn Channel>,
    /// The faulting page, and then its neighbours in the order that the program will reach them.
    claims: Vec<Claim>,
    recent_loads: [PageNo; 16],
    unannounced: usize,
    predictor: WritePredictor,
}

impl FaultServer {
    pub fn new(pager: &'static Pager, lane: Lane) -> Result<Self, StoreError> {
        let (channel, claims) = (pager.store.channel(lane)?, Vec::with_capacity(LONGEST_RUN));
        let (recent_loads, unannounced, predictor) = Default::default();
        Ok(Self { pager, channel, claims, recent_loads, unannounced, predictor })
    }

    pub fn channel(&mut self) -> &mut dyn Channel {
        &mut *self.channel
    }

    /// Resolves a fault, or sees to it that its thread will try again.
    pub fn serve(&mut self, fault: Fault) {
        let (pager, page) = (self.pager, fault.page);
        let is_evictor = || fault.thread == pager.evictor_thread.load(Relaxed);
        if pager.kernel.is_unsettled() && !is_evictor() && pager.kernel.await_pending(page) {
            return pager.kernel.wake(page.into());
        }
        let seen = pager.table.peek(page);
        let needs_room = !fault.protected && !seen.has(Flag::Resident) && !seen.has(Flag::Busy);
        let (direction, ahead) = match needs_room && seen.is_blank() {
            true => self.momentum(page, |entry| !entry.is_blank()),
            false => (1, 0),
        };
        // Room comes first: a claim held while waiting for the evictor could be in its way.
        let budget = &pager.budget;
        let can_wait = fault.thread != NO_THREAD || !budget.is_paused();
        let mut room = if needs_room && can_wait {
            budget.room_for_fault(1 + ahead)
        } else {
            budget.no_room()
        };

        match pager.table.claim(page, |entry| entry == seen) {
            Ok(claim) => self.claims.push(claim),
            Err(refusal) => return self.defer(fault, refusal),
        }
        let urgent = if fault.protected {
            self.allow_writes();
            false
        } else {
            self.claim_neighbours(direction, room.pages().saturating_sub(1), Entry::is_blank);
            self.bring_in(fault, &mut room)
        };
        drop(room);
        pager.record(Access { page, write: fault.write });
        self.announce(urgent);
        // Waking comes last, because the woken thread may take this core at once.
        let run = self.sort_claims();
        self.claims.drain(..).for_each(|claim| _ = pager.table.release(claim));
        pager.kernel.wake(run);
    }

    fn defer(&mut self, fault: Fault, refusal: Refusal) {
        let (pager, page) = (self.pager, fault.page);
        if let Refusal::RangeLocked { .. } = refusal {
            pager.table.await_range_lock(page);
        } else if pager.staging.take_back(page, &pager.kernel) {
            pager.tap.record(pager.table.frame(page).into_iter(), 0, fault.write);
            pager.record(Access { page, write: fault.write });
        } else if let Some(entry) = pager.table.join_waiters(page) {
            if fault.thread != pager.evictor_thread.load(Relaxed) {
                return self.wait_behind(fault, entry);
            }
            self.serve_evictor(page, entry);
        }
        pager.kernel.wake(page.into());
    }

    /// Another thread is moving the page, and will do the waking.
    fn wait_behind(&mut self, fault: Fault, entry: Entry) {
        if entry.has(Flag::Stored) && !entry.has(Flag::Resident) && !entry.has(Flag::Parked) {
            self.pager.fetches.hurry(fault.page);
            self.pager.stats.add(Counter::RemoteFaults, 1);
            self.pager.tap.record(self.pager.table.frame(fault.page).into_iter(), 0, fault.write);
            self.announce(true);
        }
    }

    /// The evictor has touched a page that it has claimed and that has just gone, and would wait for
    /// itself. It gets the page write-protected, as it left it.
    fn serve_evictor(&mut self, page: PageNo, entry: Entry) {
        let (pager, frame) = (self.pager, self.pager.table.frame(page).expect("it is claimed"));
        match pager.kernel.origin(page) {
            None => {
                self.claims.push(Claim { page, frame, entry });
                self.refill(false);
                self.claims.clear();
            }
            Some(origin) => self.serve_ahead_of_events(page, origin),
        }
    }

    /// The events cannot be applied while the evictor has its claims, so this looks past them.
    fn serve_ahead_of_events(&mut self, page: PageNo, origin: Option<PageNo>) {
        let pager = self.pager;
        let install = |contents: &Page| {
            let mut early = pager.early_arrivals.lock();
            if pager.kernel.copy_ahead_of_events(page, origin, contents) {
                early.extend(origin);
            }
        };
        let entry = origin.map_or(Entry::default(), |origin| pager.table.peek(origin));
        if !pager.kernel.inspector.presence(page.into())[0].is_gone() {
            return;
        } else if !entry.is_safe_to_lose() {
            diag::fatal(format_args!(
                "a call that bypassed libc moved memory to {page:?} in the instant of its eviction"
            ));
        }
        let Some(at) = entry.swap_addr() else { return install(&pager.zeros[0]) };
        self.channel.execute(&[Request::Load(at)], &mut |completion| match completion {
            Completion::Loaded { pages, .. } => install(&pages[0]),
            Completion::Failed { error, .. } => {
                diag::fatal(format_args!("cannot read back the page at {page:?}: {error}"))
            }
        });
    }

    /// Serves a fault on a page that is resident by the table. Mostly it has arrived since the fault.
    fn refill(&mut self, writable: bool) {
        let (pager, claim) = (self.pager, &self.claims[0]);
        let presence = pager.kernel.inspector.presence(claim.page.into())[0];
        if !presence.is_gone() || !pager.kernel.confirm(claim.page.into()) {
            return;
        }
        let room = &mut pager.budget.no_room();
        let entry = match presence {
            // Only trying to map something tells whether it is in the kernel's swap.
            Presence::NotInCore if !claim.entry.is_safe_to_lose() => {
                if pager.kernel.copy(claim.page, &pager.zeros[..1], !writable).is_ok() {
                    pager.account_for_vanished(claim);
                }
                return;
            }
            _ => pager.account_for_vanished(claim),
        };
        self.claims[0].entry = entry;
        match entry.swap_addr() {
            Some(at) => self.load(at, writable, room),
            None => pager.install(&mut self.claims, &pager.zeros[..1], writable, room),
        }
    }

    /// The direction in which the program seems to be sweeping, and how many pages it has left
    /// `behind` in that direction.
    fn momentum(&self, page: PageNo, behind: impl Fn(Entry) -> bool) -> (isize, usize) {
        let reach = self.pager.longest_run as isize;
        let trail = |direction: isize| {
            let pages = (1..reach).map(|back| page.offset(-direction * back));
            (direction, pages.take_while(|&page| behind(self.pager.table.peek(page))).count())
        };
        std::cmp::max_by_key(trail(-1), trail(1), |&(_, length)| length)
    }

    fn claim_neighbours(&mut self, direction: isize, count: usize, suitable: fn(Entry) -> bool) {
        let page = self.claims[0].page;
        let neighbours = (1..=count as isize).map(|step| page.offset(direction * step));
        self.claims.extend(neighbours.map_while(|page| self.pager.claim(page, suitable)));
    }

    fn sort_claims(&mut self) -> Run {
        if self.claims[0].page > self.claims[self.claims.len() - 1].page {
            self.claims.reverse();
        }
        Run::new(self.claims[0].page, self.claims.len())
    }

    /// The first write to a clean page. A sweep that has dirtied many will dirty the next ones too.
    fn allow_writes(&mut self) {
        let (pager, page) = (self.pager, self.claims[0].page);
        let (direction, behind) = self.momentum(page, |entry| entry.has(Flag::Dirty));
        let is_clean = |entry: Entry| entry.has(Flag::Resident) && !entry.has(Flag::Dirty);
        self.claim_neighbours(direction, behind.saturating_sub(2), is_clean);
        pager.stats.add(Counter::WriteFaults, 1);
        self.predictor.note_write(page);
        pager.tap.record(self.claims[..1].iter().map(|claim| claim.frame), 0, true);
        match pager.kernel.unprotect(self.sort_claims()) {
            Ok(()) => {}
            Err(STALE) => return,
            // The run crosses the end of a mapping.
            Err(_) => self.claims.iter().for_each(|it| _ = pager.kernel.unprotect(it.page.into())),
        }
        self.claims.iter_mut().for_each(|claim| claim.entry = claim.entry.unprotected());
    }

    /// Fills the claimed pages. Returns whether the policy should hear of it at once.
    fn bring_in(&mut self, fault: Fault, room: &mut Room<'_>) -> bool {
        let (pager, entry) = (self.pager, self.claims[0].entry);
        pager.tap.record(self.claims.iter().map(|claim| claim.frame), 0, fault.write);
        if entry.has(Flag::Resident) {
            self.refill(true);
            return false;
        }
        if let Some(copy) = pager.lot.copy_of(&self.claims[0]) {
            pager.stats.add(Counter::SampleFaults, 1);
            pager.install(&mut self.claims, slice::from_ref(copy), fault.write, room);
            return true;
        }
        let Some(at) = entry.swap_addr() else {
            pager.stats.add(Counter::FirstTouchFaults, 1);
            let zeros = &pager.zeros[..self.sort_claims().len()];
            pager.install(&mut self.claims, zeros, true, room);
            return false;
        };
        pager.stats.add(Counter::RemoteFaults, 1);
        // A recording is to show each write.
        let writable =
            fault.write || pager.recording.is_none() && self.predictor.expects_write(fault.page);
        let began = Instant::now();
        self.load(at, writable, room);
        pager.stats.note_fault_latency(began.elapsed());
        self.recent_loads.rotate_right(1);
        self.recent_loads[0] = fault.page;
        let is_near = |other: &&PageNo| other.0.abs_diff(fault.page.0) <= NEAR;
        self.recent_loads.iter().filter(is_near).count() >= 3
    }

    fn load(&mut self, at: SwapAddr, writable: bool, room: &mut Room<'_>) {
        let pager = self.pager;
        self.channel.execute(&[Request::Load(at)], &mut |completion| match completion {
            Completion::Loaded { pages, .. } => {
                pager.stats.add(Counter::PagesIn, 1);
                pager.install(&mut self.claims, pages, writable, room);
            }
            Completion::Failed { error, .. } => pager.give_up(&mut self.claims[0], error),
        });
    }

    fn announce(&mut self, urgent: bool) {
        self.unannounced += self.claims.len();
        if urgent || self.unannounced >= RECORDS_PER_WAKE {
            self.unannounced = 0;
            self.pager.tap.flush();
            self.pager.trace_waiting.notify();
        }
    }
}
