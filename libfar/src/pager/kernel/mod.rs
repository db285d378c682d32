//! The kernel's operations on the program's pages, kept in order with the program's own calls.
//!
//! A mapping call that bypasses libc reaches the pager as an [`Event`], in three stages:
//!
//! 1. *Unread.* The caller waits, and the kernel refuses our operations.
//! 2. *Pending.* The caller has gone on, but the page table does not know yet. This module refuses
//!    operations on the event's pages, with [`STALE`].
//! 3. *Applied* to the page table, by `pager::events`.
//!
//! No operation may slip between the first two, so a read that can yield an event waits for the
//! operations that are under way.

mod discard;

use far_sys::lock::{Guard, Mutex};
use std::collections::VecDeque;
use std::slice;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use far_sys::addr::{Page, PageNo, Run};
use far_sys::futex::EventCount;
use far_sys::inspect::Inspector;
use far_sys::uffd::{Event, Fault, Message, Uffd};
use far_sys::{diag, kernel, mm, raw};
use nix::errno::Errno;

/// The error of an operation on pages that a pending event concerns.
pub const STALE: Errno = Errno::ECANCELED;
/// How long a fork may keep events unread. It may be waiting for a thread that is behind one.
const FORK_DEADLINE: Duration = Duration::from_secs(1);

/// A forked child inherits it, along with the entries of the pages that such a discard took.
static HAS_SEEN_DISCARD: AtomicBool = AtomicBool::new(false);

pub struct Kernel {
    /// For the calls that need no ordering.
    pub uffd: Uffd,
    pub inspector: Inspector,
    /// Held for each read, and to begin an operation.
    state: Mutex<State>,
    operations: AtomicUsize,
    /// An event is pending, or a read that may yield one is under way.
    unsettled: AtomicBool,
    changed: EventCount,
    event_pending: &'static EventCount,
    moves_swapped_pages: bool,
}

#[derive(Default)]
struct State {
    pending: VecDeque<Event>,
    has_seen_event: bool,
    own: Option<discard::InFlight>,
    fork_began: Option<Instant>,
}

impl State {
    fn touches(&self, run: Run) -> bool {
        self.pending.iter().any(|event| event.touches(run))
    }

    fn record(&mut self, event: Event) {
        let foreign = self.own.as_mut().map_or_else(|| vec![event], |own| own.subtract(event));
        self.has_seen_event |= !foreign.is_empty();
        HAS_SEEN_DISCARD.fetch_or(foreign.iter().any(|it| matches!(it, Event::Remove(_))), SeqCst);
        self.pending.extend(foreign);
    }

    /// See [`Kernel::origin`].
    fn origin(&self, page: PageNo) -> Option<Option<PageNo>> {
        let undo = |page: PageNo, &event: &Event| match event {
            Event::Remap { from, to } if to.contains(page) => Some(from.start + (page - to.start)),
            _ => Some(page).filter(|_| !event.touches(page.into())),
        };
        self.touches(page.into()).then(|| self.pending.iter().try_rfold(page, undo))
    }

    /// Where the contents of `page` belong by now, unless they are dead.
    fn follow(&self, page: PageNo) -> Option<PageNo> {
        self.pending.iter().try_fold(page, |page, &event| match event {
            Event::Remap { from, to } if from.contains(page) => {
                Some(to.start + (page - from.start))
            }
            _ => Some(page).filter(|_| !event.touches(page.into())),
        })
    }
}

impl Kernel {
    /// `event_pending` is notified whenever there is one to apply.
    pub fn new(uffd: Uffd, event_pending: &'static EventCount) -> Self {
        let (state, operations, unsettled, changed) = Default::default();
        let (inspector, moves_swapped_pages) = (Inspector::open(), kernel::moves_swapped_pages());
        Self {
            uffd,
            inspector,
            state,
            operations,
            unsettled,
            changed,
            event_pending,
            moves_swapped_pages,
        }
    }

    fn state(&self) -> Guard<'_, State> {
        self.state.lock()
    }

    /// Whether [`Kernel::move_pages`] exists, and is safe to use just now.
    pub fn can_move(&self) -> bool {
        self.uffd.can_move() && (self.moves_swapped_pages || !kernel::has_swap())
    }

    /// Waits for a fault, and notes the events that come first.
    pub fn next_fault(&self) -> Fault {
        loop {
            if self.uffd.poll(None).unwrap_or_else(unreadable)
                && let Some(Message::Fault(fault)) = self.read()
            {
                return fault;
            }
        }
    }

    fn read(&self) -> Option<Message> {
        let key = self.changed.prepare_wait();
        let mut state = self.state();
        let is_forking = state.fork_began.is_some_and(|began| began.elapsed() < FORK_DEADLINE);
        if state.own.as_ref().is_some_and(discard::InFlight::is_about_to_end)
            || is_forking && self.uffd.is_changing()
        {
            drop(state);
            self.changed.wait(key, Some(Duration::from_millis(1)));
            return None;
        }
        // Waiting for a prefetch to be mapped would slow every fault. So while the program has made
        // no such call, a fault that is there with no event in sight is read at once.
        let is_operating = || self.operations.load(SeqCst) > 0;
        let mut overtakes = is_operating();
        if overtakes && !self.uffd.poll(Some(Duration::ZERO)).unwrap_or_else(unreadable) {
            return None;
        }
        if overtakes && (state.has_seen_event || state.own.is_some() || self.uffd.is_changing()) {
            while is_operating() {
                raw::yield_now();
            }
            overtakes = false;
        }
        self.unsettled.store(true, SeqCst);
        let message = self.uffd.read().unwrap_or_else(unreadable);
        if let Some(Message::Event(event)) = message {
            if overtakes {
                diag::fatal(
                    "cannot tell whether a page was mapped before a call that bypassed libc",
                );
            }
            state.record(event);
        }
        self.unsettled.store(!state.pending.is_empty(), SeqCst);
        if !state.pending.is_empty() {
            self.event_pending.notify();
        }
        message
    }

    /// Reads the events that are waiting. The faults that are ahead of them are sent round again.
    fn read_events(&self) {
        let messages = Vec::from_iter(std::iter::from_fn(|| self.read()));
        for message in messages {
            if let Message::Fault(fault) = message {
                self.uffd.wake(fault.page.into());
            }
        }
        // The kernel refuses until each caller has run again.
        raw::yield_now();
    }

    /// Returns once every mapping call that has taken effect is pending or applied.
    pub fn catch_up(&self) {
        while self.uffd.is_changing() {
            self.read_events();
        }
    }

    /// Whether `run` is what the page table takes it for, and has been since it was claimed.
    pub fn confirm(&self, run: Run) -> bool {
        self.catch_up();
        !self.state().touches(run)
    }

    /// Whether an event may have been read and not applied.
    #[inline]
    pub fn is_unsettled(&self) -> bool {
        self.unsettled.load(SeqCst)
    }

    /// Whether a pending event concerns `page`.
    fn is_pending(&self, page: PageNo) -> bool {
        self.is_unsettled() && self.state().touches(page.into())
    }

    /// If pending events concern `page`: the page of the table whose contents belong there by now, or
    /// `None` for zeros.
    pub fn origin(&self, page: PageNo) -> Option<Option<PageNo>> {
        self.state().origin(page)
    }

    /// Waits for the events on `page` to be applied, but not so long that other faults go unserved.
    /// Returns whether there were any.
    pub fn await_pending(&self, page: PageNo) -> bool {
        let key = self.changed.prepare_wait();
        let is_pending = self.is_pending(page);
        if is_pending {
            self.changed.wait(key, Some(Duration::from_millis(2)));
        }
        is_pending
    }

    /// Has `apply` apply each pending event, in order.
    pub fn apply_pending(&self, mut apply: impl FnMut(Event)) {
        let oldest = || self.is_unsettled().then(|| self.state().pending.front().copied())?;
        while let Some(event) = oldest() {
            apply(event);
            let mut state = self.state();
            state.pending.pop_front();
            self.unsettled.store(!state.pending.is_empty(), SeqCst);
            drop(state);
            self.changed.notify();
        }
    }

    /// Whether the program has ever discarded far pages behind libc's back. The kernel carries that
    /// out after we hear of it, so it can take a page that we have mapped since.
    pub fn has_seen_discard(&self) -> bool {
        HAS_SEEN_DISCARD.load(SeqCst)
    }

    /// During a fork, events stay unread, so that the child's page table agrees with its memory.
    pub fn set_forking(&self, forking: bool) {
        self.state().fork_began = forking.then(Instant::now);
        self.changed.notify();
    }

    /// Does `operation` on whatever `admit` yields, while no event can be read. It must not fault.
    fn operate_on<T, R>(
        &self,
        admit: impl Fn(&State) -> Option<T>,
        operation: impl Fn(T) -> Result<R, Errno>,
    ) -> Result<R, Errno> {
        loop {
            let state = self.state();
            let admitted = admit(&state).ok_or(STALE)?;
            self.operations.fetch_add(1, SeqCst);
            drop(state);
            let result = operation(admitted);
            self.operations.fetch_sub(1, SeqCst);
            match result {
                Err(Errno::EAGAIN) => self.catch_up(),
                result => return result,
            }
        }
    }

    fn operate<R>(&self, run: Run, operation: impl Fn() -> Result<R, Errno>) -> Result<R, Errno> {
        self.operate_on(|state| (!state.touches(run)).then_some(()), |()| operation())
    }

    /// See [`Uffd::copy`].
    pub fn copy(&self, at: PageNo, pages: &[Page], protect: bool) -> Result<usize, Errno> {
        self.operate(Run::new(at, pages.len()), || self.uffd.copy(at, pages, protect))
    }

    /// Maps `contents`, write-protected, at a page that pending events concern, if its
    /// [origin](Self::origin) is still as given. The page table does not hear of it.
    pub fn copy_ahead_of_events(
        &self,
        page: PageNo,
        origin: Option<PageNo>,
        contents: &Page,
    ) -> bool {
        let admit = |state: &State| (state.origin(page) == Some(origin)).then_some(());
        self.operate_on(admit, |()| self.uffd.copy(page, slice::from_ref(contents), true)).is_ok()
    }

    /// Puts back a page that only `contents` is sure to have, wherever the program has moved it. If
    /// it is still there, this makes it writable and has the kernel keep it.
    pub fn put_back(&self, page: PageNo, contents: &Page) {
        let restore = |at| match self.uffd.copy(at, slice::from_ref(contents), false) {
            Err(Errno::EEXIST) => self.uffd.unprotect(at.into()).map(|()| Some(at)),
            Err(Errno::ENOMEM) => Err(Errno::EAGAIN),
            result => result.map(|_| None),
        };
        let result = self.operate_on(|state| state.follow(page), restore);
        let keep = |at: PageNo| mm::hint(at.into(), mm::Hint::PopulateWrite);
        if let Err(errno) = result.and_then(|present| present.map_or(Ok(()), keep))
            && errno != STALE
        {
            diag::fatal(format_args!("cannot put back the page at {page:?} ({errno})"));
        }
    }

    /// See [`Uffd::move_pages`].
    ///
    /// # Safety
    /// As for that.
    pub unsafe fn move_pages(&self, from: Run, to: PageNo) -> Result<usize, Errno> {
        let admit = |state: &State| {
            (!state.touches(from) && !state.touches(Run::new(to, from.len()))).then_some(())
        };
        // SAFETY: the caller's.
        let result = self.operate_on(admit, |()| unsafe { self.uffd.move_pages(from, to) });
        // An earlier call can have moved more than it reported.
        let is_gone = |page: PageNo| self.inspector.presence(page.into())[0].is_gone();
        match result {
            Err(Errno::EEXIST | STALE) if is_gone(from.start) && !is_gone(to) => Ok(1),
            result => result,
        }
    }

    /// See [`Uffd::protect`].
    pub fn protect(&self, run: Run) -> Result<(), Errno> {
        self.operate(run, || self.uffd.protect(run))
    }

    /// See [`Uffd::unprotect`].
    pub fn unprotect(&self, run: Run) -> Result<(), Errno> {
        self.operate(run, || self.uffd.unprotect(run))
    }

    /// See [`Uffd::is_registered`].
    pub fn is_registered(&self, run: Run) -> bool {
        self.operate(run, || self.uffd.is_registered(run)) == Ok(true)
    }

    /// See [`Uffd::wake`].
    pub fn wake(&self, run: Run) {
        self.uffd.wake(run);
    }
}

fn unreadable<T>(errno: Errno) -> T {
    diag::fatal(format_args!("cannot read page faults ({errno}); check any seccomp filter"))
}
