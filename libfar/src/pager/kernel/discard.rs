//! The pager's own mapping calls, which raise events just as the program's do.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use far_sys::addr::{PAGE_SIZE, PageNo, Run};
use far_sys::mm::Hint;
use far_sys::uffd::Event;
use far_sys::{diag, futex, mm, raw, subprocess};
use nix::errno::Errno;

use super::Kernel;

/// How long a discard gets to end after its last event. If that was really the program's event, ours
/// is still to be read.
const DEADLINE: Duration = Duration::from_millis(50);

/// A discard of ours that has not returned.
pub(super) struct InFlight {
    run: Run,
    /// For each page, whether an event has named it.
    announced: Vec<bool>,
    all_announced_at: Option<Instant>,
    /// The parts where the program has changed the mapping meanwhile.
    remapped: Vec<Run>,
}

impl InFlight {
    fn new(run: Run) -> Self {
        Self {
            run,
            announced: vec![false; run.len()],
            all_announced_at: None,
            remapped: Vec::new(),
        }
    }

    /// What is left of an event once this discard's share is taken out. An event does not say whose
    /// it is, but ours names each page once, so a page that is named twice is the program's doing.
    pub(super) fn subtract(&mut self, event: Event) -> Vec<Event> {
        match event {
            Event::Remove(pages) if pages.intersect(self.run) == pages => {
                let start = self.run.start;
                let is_repeat =
                    |&page: &PageNo| std::mem::replace(&mut self.announced[page - start], true);
                let repeats =
                    Run::coalesce(pages.pages().filter(is_repeat)).map(Event::Remove).collect();
                self.all_announced_at = self.announced.iter().all(|&it| it).then(Instant::now);
                return repeats;
            }
            Event::Remove(_) => {}
            Event::Unmap(pages) => self.remapped.push(pages.intersect(self.run)),
            Event::Remap { from, to } => {
                self.remapped.extend([from, to].map(|it| it.intersect(self.run)))
            }
        }
        vec![event]
    }

    /// Whether it needs no further event read. None should be, or its caller might map something new
    /// in time to have that discarded.
    pub(super) fn is_about_to_end(&self) -> bool {
        self.all_announced_at.is_some_and(|since| since.elapsed() < DEADLINE)
    }
}

impl Kernel {
    /// Makes calls that raise events, and reads those.
    fn with_reader(&self, calls: &(dyn Fn() + Sync)) -> Result<(), Errno> {
        /// A call takes microseconds, unless the machine is busy.
        const SPINS: usize = 256;
        subprocess::run_or_thread(calls, |task| {
            let mut idle = 0;
            while !task.is_done() {
                idle += 1;
                if self.uffd.is_changing() {
                    self.read_events();
                    idle = 0;
                } else if idle < SPINS {
                    raw::yield_now();
                } else {
                    futex::nap();
                }
            }
        })
    }

    /// Whether [`Kernel::discard`] could tell its own events on `run` from the program's. Newer kernels
    /// announce pages twice if `mprotect` splits their mapping in mid-call. That cannot befall one
    /// page, and on those kernels few pages come this way.
    pub fn can_discard_at_once(&self, run: Run) -> bool {
        let may_repeat = self.uffd.can_move() && self.moves_swapped_pages;
        run.len() == 1 || !may_repeat && self.is_registered(run)
    }

    /// Gives `advice` on claimed pages, where the kernel takes it. The caller must look to know.
    ///
    /// # Safety
    /// The store must have the pages, and those that are in RAM must be write-protected. Each run
    /// must pass [`Kernel::can_discard_at_once`].
    pub unsafe fn discard(&self, runs: &[Run], advice: i32) {
        let each = || {
            // SAFETY: the caller's.
            runs.iter().for_each(|&run| unsafe { self.discard_run(run, advice) });
            // The last pages to be freed wait in a list of this core, where reclaim on another cannot
            // take them. Any such hint empties that list.
            let on_stack = 0u8;
            let _ = mm::hint(PageNo(&raw const on_stack as usize / PAGE_SIZE).into(), Hint::Cold);
        };
        if !runs.is_empty()
            && let Err(errno) = self.with_reader(&each)
        {
            static WARNED: OnceLock<()> = OnceLock::new();
            WARNED.get_or_init(|| {
                diag::warn(format_args!(
                    "cannot start a thread ({errno}); pages stay in RAM, over the budget if need be"
                ))
            });
        }
    }

    /// # Safety
    /// As for [`Kernel::discard`].
    unsafe fn discard_run(&self, run: Run, advice: i32) {
        loop {
            let mut state = self.state();
            if state.touches(run) {
                return;
            }
            let own = InFlight::new(run);
            if !self.uffd.is_changing() {
                state.own = Some(own);
                break;
            }
            drop(state);
            raw::yield_now();
        }
        // SAFETY: the caller's.
        let _ = unsafe { mm::advise(run, advice) };
        let own = self.state().own.take().expect("only the evictor discards");
        self.changed.notify();
        if let Some(part) = own.remapped.into_iter().find(|&part| !mm::is_vacant(part)) {
            diag::fatal(format_args!(
                "a call that bypassed libc remapped {:?} in the instant of its eviction, and the \
                 new contents may be lost",
                part.start
            ));
        }
    }

    /// Frees pages without an event, by taking them out of the pager's care for a moment.
    ///
    /// # Safety
    /// Their contents must be dead, and they must be unlocked unless the advice ignores locks.
    pub unsafe fn discard_unregistered(&self, run: Run, advice: i32) -> Result<(), Errno> {
        // SAFETY: the caller's. A page that is touched meanwhile is rightly zeros.
        let result = unsafe { self.uffd.unregister(run).and_then(|()| mm::advise(run, advice)) };
        if let Err(errno) = self.uffd.register(run) {
            diag::fatal(format_args!("cannot go on paging {:?} ({errno})", run.start));
        }
        result
    }

    /// See [`mm::poison`].
    ///
    /// # Safety
    /// As for that.
    pub unsafe fn poison(&self, page: PageNo) -> Result<(), Errno> {
        let result = OnceLock::new();
        // SAFETY: the caller's.
        self.with_reader(&|| _ = result.set(unsafe { mm::poison(page) }))?;
        result.into_inner().unwrap_or(Err(Errno::ECHILD))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_programs_discards_are_left_in_any_order() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let ours = Run::new(PageNo(8), 16);
            let theirs = Run::new(PageNo(rng.usize(..24)), rng.usize(1..16));
            let (front, back) = ours.split_at(rng.usize(1..16));
            let mut events = vec![front, back];
            events.insert(rng.usize(..=2), theirs);
            let mut own = InFlight::new(ours);
            let left = events.into_iter().flat_map(|run| own.subtract(Event::Remove(run)));
            let left = Vec::from_iter(left);
            for page in Run::new(PageNo(0), 48).pages() {
                let is_left = left.iter().any(|event| event.touches(page.into()));
                assert_eq!(is_left, theirs.contains(page), "seed {seed}");
            }
            assert!(own.all_announced_at.is_some() && own.remapped.is_empty());
        }
    }
}
