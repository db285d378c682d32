//! Keeps the page table in step with changes to the address space.

use far_store::SwapAddr;
use far_sys::addr::{PageNo, Run};

use super::Pager;
use super::entry::{Entry, Flag};
use super::events::Backlog;
use super::sync::Guard;
use super::table::LockOwner;

/// While it stands, no page of its runs is moved, and faults on them wait. There is one at a time.
pub struct RangeLock<'a> {
    pub(super) pager: &'a Pager,
    pub(super) backlog: Guard<'a, Backlog>,
    raised: usize,
}

impl Pager {
    /// Takes a range lock on `run`, once the pending events have been applied.
    pub fn lock_range(&self, run: Run) -> RangeLock<'_> {
        let mut lock = RangeLock { pager: self, backlog: self.backlog.lock(), raised: 0 };
        lock.apply_events();
        lock.extend(run);
        lock
    }

    /// An empty range lock for the control thread, which the owner of another may be waiting for.
    pub(super) fn try_lock_range(&self) -> Option<RangeLock<'_>> {
        let mut lock = RangeLock { pager: self, backlog: self.backlog.try_lock()?, raised: 0 };
        lock.apply_events();
        Some(lock)
    }

    /// The same for a thread that a fork does not wait for, so that the child inherits no lock of its.
    pub(super) fn try_lock_range_between_forks(&self) -> Option<RangeLock<'_>> {
        let backlog = self.backlog.try_lock().filter(|_| !self.budget.is_paused())?;
        let mut lock = RangeLock { pager: self, backlog, raised: 0 };
        lock.apply_events();
        Some(lock)
    }

    /// Raises one of an owner's two locks. A prefetch that waits for room has to give up its claims.
    pub(super) fn raise(&self, owner: LockOwner, which: usize, run: Run) {
        self.table.lock_range(owner, which, run, || self.budget.nudge());
    }
}

impl RangeLock<'_> {
    /// Covers a second run as well.
    pub fn extend(&mut self, run: Run) {
        if !run.is_empty() {
            self.pager.raise(LockOwner::Call, self.raised, run);
            self.raised += 1;
        }
    }

    pub(super) fn update(
        &self,
        run: Run,
        change: impl Fn(Entry) -> Entry,
        mut was: impl FnMut(PageNo, Entry),
    ) {
        for page in self.pager.table.touched(run).into_iter().flat_map(Run::pages) {
            was(page, self.pager.table.update_locked(page, &change));
        }
    }

    pub(super) fn retire(&self, slots: Vec<SwapAddr>) {
        if !slots.is_empty() {
            self.pager.swap.retire(slots);
            self.pager.control_wanted.notify();
        }
    }

    /// Pages are about to be unmapped or discarded, and stay counted until they are forgotten.
    pub(super) fn expect_unmapping(&self) {
        self.pager.budget.share().inspect(|share| share.note_unmapping(true));
    }

    /// The pages have been unmapped or discarded.
    pub fn forget(&self, run: Run) {
        let (mut resident, mut held, mut slots) = (0, 0, Vec::new());
        let count = |_, entry: Entry| {
            resident += usize::from(entry.has(Flag::Resident));
            held += usize::from(entry.has(Flag::Held));
            slots.extend(entry.swap_addr());
        };
        self.update(run, |_| Entry::default(), count);
        self.pager.budget.forget_held(held);
        self.pager.budget.refund(resident);
        self.retire(slots);
    }

    /// The kernel has moved the pages of `from` to `to`.
    pub fn relocate(&self, from: Run, to: PageNo) {
        self.forget(Run::new(to, from.len()));
        let place = |page: PageNo, entry: Entry| {
            let entry = entry.unparked().without(Flag::Held);
            self.pager.table.update_locked(to + (page - from.start), |_| entry);
        };
        self.update(from, |_| Entry::default(), place);
        self.pager.request_resync();
    }

    /// The pages are to stay in RAM, once there, for as long as they are mapped.
    pub fn pin(&self, run: Run) {
        run.pages()
            .for_each(|page| _ = self.pager.table.update_locked(page, |e| e.with(Flag::Pinned)));
    }

    /// The store has frozen every slot.
    pub(super) fn freeze(&self) {
        let freeze =
            |entry: Entry| if entry.has(Flag::Stored) { entry.with(Flag::Frozen) } else { entry };
        self.update(Run::ALL, freeze, |_, _| ());
        self.pager.table.note_fork();
    }
}

impl Drop for RangeLock<'_> {
    fn drop(&mut self) {
        if self.raised > 0 {
            self.pager.budget.share().inspect(|share| share.note_unmapping(false));
            self.pager.table.unlock_ranges(LockOwner::Call);
        }
    }
}
