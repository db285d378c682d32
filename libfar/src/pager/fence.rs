//! Keeps the page table in step with changes to the address space.

use super::Pager;
use super::entry::{Entry, Flag};
use far_sys::addr::{PageNo, Run, WINDOW_PAGES};
use far_sys::{diag, mm};

/// While it stands, no page of its runs is moved, and faults on them wait.
pub struct Fence<'a> {
    pager: &'a Pager,
    raised: usize,
}

impl Pager {
    /// Fences `run`. Only the thread inside the gate, or one that acts for it, may.
    pub fn fence(&self, run: Run) -> Fence<'_> {
        let mut fence = Fence { pager: self, raised: 0 };
        fence.extend(run);
        fence
    }

    /// Takes over the page table in a forked child, whose far mappings are `far`. Claims, write
    /// protection and the parking lot did not survive the fork.
    pub fn inherit(&self, far: &[Run]) {
        self.survey(far.iter().flat_map(|&run| self.table.touched(run)), |page, present| {
            let entry = self.table.peek(page);
            if !present || entry.has(Flag::Resident) {
                return;
            } else if entry.has(Flag::Stored) && !entry.has(Flag::Busy) {
                diag::fatal(format_args!(
                    "the far page at {page:?} was touched in a child of fork before any fork \
                     handler ran, and read as zeros"
                ));
            }
            self.table.reset_in_child(page, entry.arrived(true));
        });
        let mut resident = 0;
        for page in self.table.touched(Run::ALL).into_iter().flat_map(Run::pages) {
            let before = self.table.peek(page);
            let mut entry = [Flag::Busy, Flag::Waited, Flag::Held]
                .into_iter()
                .fold(before.unparked(), Entry::without);
            if entry.has(Flag::Resident) {
                entry = entry.with(Flag::Dirty);
                resident += 1;
            }
            if entry != before {
                self.table.reset_in_child(page, entry);
            }
        }
        self.budget.charge(resident);
    }

    /// Tells `visit` whether each page is in RAM. No part may be longer than a window.
    fn survey(&self, parts: impl IntoIterator<Item = Run>, mut visit: impl FnMut(PageNo, bool)) {
        for part in parts {
            let mut flags = [0; WINDOW_PAGES];
            let _ = mm::in_core(part, &mut flags);
            part.pages().zip(flags).for_each(|(page, flag)| visit(page, flag & 1 == 1));
        }
    }
}

impl Fence<'_> {
    /// Fences a second run as well.
    pub fn extend(&mut self, run: Run) {
        self.pager.table.raise_fence(self.raised, run);
        self.raised += 1;
    }

    pub(super) fn update(
        &self,
        run: Run,
        change: impl Fn(Entry) -> Entry,
        mut was: impl FnMut(PageNo, Entry),
    ) {
        for page in self.pager.table.touched(run).into_iter().flat_map(Run::pages) {
            was(page, self.pager.table.update_fenced(page, &change));
        }
    }

    /// The pages have been unmapped or discarded.
    pub fn forget(&self, run: Run) {
        let (mut resident, mut slots) = (0, Vec::new());
        let count = |_, entry: Entry| {
            resident += usize::from(entry.has(Flag::Resident));
            slots.extend(entry.swap_addr());
        };
        self.update(run, |_| Entry::default(), count);
        self.pager.budget.refund(resident);
        if !slots.is_empty() {
            self.pager.swap.retire(slots);
            self.pager.chores.ring();
        }
    }

    /// The kernel has moved the pages of `from` to `to`, and dropped their write protection.
    pub fn relocate(&self, from: Run, to: PageNo) {
        let place = |page: PageNo, entry: Entry| {
            let entry = entry.unparked().without(Flag::Held);
            let entry = if entry.has(Flag::Resident) { entry.with(Flag::Dirty) } else { entry };
            self.pager.table.update_fenced(to + (page - from.start), |_| entry);
        };
        self.update(from, |_| Entry::default(), place);
        self.pager.request_stocktaking();
    }

    /// The run was ordinary memory until now. Counts the pages that it has in RAM.
    pub fn adopt(&self, run: Run) {
        let mut resident = 0;
        self.pager.survey(run.chunks(WINDOW_PAGES), |page, present| {
            if present {
                self.pager.table.update_fenced(page, |entry| entry.arrived(true));
                resident += 1;
            }
        });
        self.pager.request_stocktaking();
        self.pager.budget.charge(resident);
    }

    /// The pages are to stay in RAM, once there, for as long as they are mapped.
    pub fn pin(&self, run: Run) {
        run.pages()
            .for_each(|page| _ = self.pager.table.update_fenced(page, |e| e.with(Flag::Pinned)));
    }

    /// The store has frozen every slot.
    pub(super) fn freeze(&self) {
        let freeze =
            |entry: Entry| if entry.has(Flag::Stored) { entry.with(Flag::Frozen) } else { entry };
        self.update(Run::ALL, freeze, |_, _| ());
        self.pager.table.note_fork();
    }
}

impl Drop for Fence<'_> {
    fn drop(&mut self) {
        self.pager.table.lift_fences();
    }
}
