//! Which addresses the kernel reports to the pager.
//!
//! A mapping call that comes through libc is made with its pages unregistered, so that it raises no
//! event. A thread that waits for an event cannot be stopped by Ctrl-Z, and an event says less than
//! the call does.

use far_sys::addr::{PageNo, Run, WINDOW_PAGES};
use far_sys::mm::Hint;
use far_sys::vm::{Activity, Vm};
use nix::errno::Errno;

use super::entry::{Entry, Flag};
use super::range_lock::RangeLock;
use super::sync::diag;
use super::{Pager, extent};

impl Pager {
    /// Starts paging a private anonymous mapping.
    pub fn register(&'static self, run: Run) -> Result<(), Errno> {
        extent::note_far(run);
        self.call(move |_| {
            self.set_huge_pages(run, None);
            // A kernel without KSM refuses this.
            let _ = self.kernel.vm.hint(run, Hint::Unmergeable);
            // A core dump would show absent pages as zeros, and a child made without our fork
            // handlers would read them so. Left out, they raise SIGSEGV there.
            self.kernel.vm.hint(run, Hint::DontDump)?;
            self.kernel.vm.register(run)?;
            self.kernel.vm.hint(run, Hint::DontFork)
        })
    }

    /// Gives a hint on far runs, from a thread that the program's seccomp filter does not bind. A run
    /// may have been unmapped by a call of which we have yet to hear.
    pub fn hint(&'static self, runs: Vec<Run>, hint: Hint) -> Result<(), Errno> {
        let give = move |run| {
            self.kernel
                .vm
                .hint(run, hint)
                .or_else(|it| if it == Errno::ENOMEM { Ok(()) } else { Err(it) })
        };
        self.call(move |_| runs.into_iter().try_for_each(give))
    }

    /// The registered runs that begin at these pages. A mapping that grows raises no event.
    pub fn registered_from(&'static self, starts: Vec<PageNo>) -> Vec<Run> {
        let extent = |start: PageNo| {
            let (mut found, mut step) = (Run::new(start, 0), 1);
            while step > 0 {
                if self.kernel.is_registered(Run::new(found.end, step)) {
                    (found.end, step) = (found.end + step, 2 * step);
                } else {
                    step /= 2;
                }
            }
            found
        };
        // Registering again fails if the run belongs to a userfaultfd of the program's.
        let is_ours = |&run: &Run| !run.is_empty() && self.kernel.vm.register(run).is_ok();
        self.call(move |_| starts.into_iter().map(extent).filter(is_ours).collect())
    }

    /// Takes over the page table in a forked child, whose far mappings are `far`. Claims, write
    /// protection and the parking lot did not survive the fork.
    pub fn inherit(&'static self, far: Vec<Run>) {
        let found = |page, entry: Entry| self.table.reset_in_child(page, entry.arrived(true));
        self.reconcile(&far, "in a child of fork before any fork handler ran", found);
        let (mut resident, has_swap) = (0, self.kernel.vm.may_be(Activity::Swapping));
        for page in self.table.touched(Run::ALL).into_iter().flat_map(Run::pages) {
            let before = self.table.peek(page);
            let transient = [Flag::Busy, Flag::Waited, Flag::Held, Flag::Discarded];
            let entry = transient.into_iter().fold(before.unparked(), Entry::without).unprotected();
            // A page that was on its way in may have arrived, and have been swapped out since.
            let was_arriving = before.has(Flag::Busy) && !before.has(Flag::Resident);
            let may_be_here = has_swap && was_arriving && far.iter().any(|run| run.contains(page));
            let entry = if may_be_here { entry.arrived(true).with(Flag::Lazy) } else { entry };
            resident += usize::from(entry.has(Flag::Resident));
            if entry != before {
                self.table.reset_in_child(page, entry);
            }
        }
        self.table.shared.store(0, std::sync::atomic::Ordering::SeqCst);
        self.budget.charge(resident);
        self.call(move |_| far.into_iter().for_each(|run| self.register_again(run)));
    }

    fn register_again(&self, run: Run) {
        match self.kernel.vm.register(run) {
            // Another thread has unmapped it, behind libc's back.
            Err(Errno::EINVAL) if self.kernel.vm.is_vacant(run) => {}
            Err(errno) => {
                diag::fatal(format_args!("cannot go on paging {:?} ({errno})", run.start))
            }
            Ok(()) => {}
        }
    }

    /// Tells `found` of each page that came into RAM while its run was not registered.
    fn reconcile(&self, runs: &[Run], when: &str, mut found: impl FnMut(PageNo, Entry)) {
        for page in in_core(&*self.kernel.vm, runs.iter().flat_map(|&run| self.table.touched(run)))
        {
            let entry = self.table.peek(page);
            if entry.has(Flag::Resident) {
                continue;
            } else if entry.has(Flag::Stored) && !entry.has(Flag::Busy) {
                diag::fatal(format_args!(
                    "the far page at {page:?} was touched {when}, and read as zeros"
                ));
            }
            found(page, entry);
        }
    }

    /// Counts a range-locked page that is in RAM without our having put it there.
    fn adopt(&self, page: PageNo) {
        let before = self.table.update_locked(page, |entry| entry.arrived(true));
        self.budget.charge(usize::from(!before.has(Flag::Resident)));
        self.request_resync();
    }
}

/// The pages that are in RAM. No part may be longer than a window.
fn in_core(vm: &dyn Vm, parts: impl Iterator<Item = Run>) -> impl Iterator<Item = PageNo> {
    parts.flat_map(move |part| {
        let mut flags = [0; WINDOW_PAGES];
        let _ = vm.in_core(part, &mut flags);
        part.pages().zip(flags).filter(|(_, flag)| flag & 1 == 1).map(|(page, _)| page)
    })
}

impl RangeLock<'static> {
    /// Unregisters range-locked runs, for a call that is to unmap or move them.
    ///
    /// # Safety
    /// The program must have given up access to them, since their absent pages now read as zeros.
    pub unsafe fn suspend(&self, runs: Vec<Run>) {
        let pager = self.pager;
        // SAFETY: the caller's. Where it fails, the call raises an event, which does no harm.
        let unregister = |run| _ = unsafe { pager.kernel.vm.unregister(run) };
        if !runs.is_empty() {
            self.expect_unmapping();
            pager.call(move |_| runs.into_iter().for_each(unregister));
        }
    }

    /// Registers suspended runs again, where they are now.
    pub fn resume(&self, runs: Vec<Run>) {
        let pager = self.pager;
        runs.iter().for_each(|&run| self.update(run, Entry::unprotected, |_, _| ()));
        if !runs.is_empty() {
            pager.call(move |_| {
                runs.iter().for_each(|&run| pager.register_again(run));
                pager.reconcile(&runs, "during a call that was to unmap it", |page, _| {
                    pager.adopt(page)
                });
            });
        }
    }

    /// Counts the pages of a run that was ordinary memory until now.
    pub fn adopt(&self, run: Run) {
        let pager = self.pager;
        pager.call(move |_| {
            in_core(&*pager.kernel.vm, run.chunks(WINDOW_PAGES)).for_each(|page| pager.adopt(page))
        });
        // The program may have given some up with `MADV_FREE`.
        self.update(
            run,
            |it| if it.has(Flag::Resident) { it.with(Flag::Lazy) } else { it },
            |_, _| (),
        );
    }

    /// Reads the events of the calls that have taken effect so far.
    pub fn catch_up(&self) {
        let pager = self.pager;
        pager.call(move |_| pager.kernel.catch_up());
    }

    /// Discards range-locked pages as `madvise` does, which stops at the first locked one unless the
    /// advice is `MADV_DONTNEED_LOCKED`.
    ///
    /// # Safety
    /// The contents must be dead.
    pub unsafe fn discard(&self, run: Run, advice: i32) -> Result<(), Errno> {
        let pager = self.pager;
        self.expect_unmapping();
        let discarded = pager.call(move |_| {
            let part = if advice == libc::MADV_DONTNEED_LOCKED {
                run
            } else {
                unlocked_start(&*pager.kernel.vm, run)
            };
            // SAFETY: the caller's.
            let discard = || unsafe { pager.kernel.discard_unregistered(part, advice) };
            if part.is_empty() { Ok(part) } else { discard().map(|()| part) }
        })?;
        self.forget(discarded);
        if discarded == run { Ok(()) } else { Err(Errno::EINVAL) }
    }
}

/// The part of `run` before its first locked page, which halving finds.
fn unlocked_start(vm: &dyn Vm, run: Run) -> Run {
    if vm.check_plain(run) != Err(Errno::EBUSY) {
        return run;
    }
    let (front, back) = run.split_at(run.len() / 2);
    match unlocked_start(vm, front) {
        found if found == front && run.len() > 1 => {
            Run { end: unlocked_start(vm, back).end, ..run }
        }
        found => found,
    }
}
