//! The control thread. The program's threads have none of our descriptors, so it acts for them.

use far_sys::lock::Mutex;
use std::time::{Duration, Instant};

use super::entry::Flag;
use super::events::GracePeriod;
use super::fault::{FaultServer, NO_THREAD};
use super::monitor::Monitor;
use super::{HoldList, Pager, may_be_far};
use far_sys::addr::{PageNo, Run};
use far_sys::futex::EventCount;
use far_sys::tasks::ExitWatch;
use far_sys::uffd::Fault;
use far_sys::{raw, thread};

const CHORE_INTERVAL: Duration = Duration::from_millis(200);
/// How long a caller spins before it sleeps. Most work takes less than being woken does.
const SPIN: Duration = Duration::from_micros(100);

type Work = Box<dyn FnOnce(&mut FaultServer) + Send>;

/// A place for one piece of work. Only the thread in the critical section sends any.
#[derive(Default)]
pub struct Mailbox {
    work: Mutex<Option<Work>>,
    done: EventCount,
}

impl Pager {
    /// The body of the control thread.
    pub(super) fn control(&self, mut server: FaultServer) -> ! {
        let (mut maintained, mut monitor) = (Instant::now(), Monitor::new(self));
        let (mut grace_period, exit_watch) = (GracePeriod::default(), ExitWatch::open());
        let mut lent = HoldList::default();
        loop {
            let key = self.chores.prepare_wait();
            let work = self.mailbox.work.lock().take();
            if let Some(work) = work {
                work(&mut server);
                self.mailbox.done.notify();
            }
            // During a fork, the child must not inherit the swap space's lock in use.
            if !self.budget.is_paused() {
                drop(self.try_lock_range());
                self.swap.invalidate_retired(server.channel());
                self.status_page.answer(|run, write| {
                    self.holds.release(&mut lent);
                    self.holds.add(&mut lent, run);
                    self.serve_all(
                        &mut server,
                        run.pages().filter(|&page| may_be_far(page.into())),
                        write,
                    );
                });
                if maintained.elapsed() >= CHORE_INTERVAL {
                    thread::stop_if_one_died();
                    exit_watch.check();
                    self.holds.release(&mut lent);
                    grace_period.advance(self);
                    self.store.maintain();
                    monitor.update();
                    maintained = Instant::now();
                }
            }
            // An event that is still pending has met a range lock.
            let rest = if self.kernel.is_unsettled() { SPIN } else { CHORE_INTERVAL };
            self.chores.wait(key, Some(rest));
        }
    }

    /// Runs `work` on the control thread and waits for it.
    pub(super) fn call<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut FaultServer) -> R + Send + 'static,
    ) -> R {
        let result = std::sync::Arc::new(Mutex::new(None));
        let outbox = result.clone();
        let work = move |server: &mut FaultServer| {
            let value = work(server);
            *outbox.lock() = Some(value);
        };
        *self.mailbox.work.lock() = Some(Box::new(work));
        self.chores.notify();
        let (since, take) = (Instant::now(), || result.lock().take());
        while since.elapsed() < SPIN {
            match take() {
                Some(value) => return value,
                None => raw::yield_now(),
            }
        }
        self.mailbox.done.wait_for(take)
    }

    /// Has the control thread do something that takes descriptors, or calls that the program's seccomp
    /// filter may forbid.
    pub fn delegate<R: Send + 'static>(&self, work: impl FnOnce() -> R + Send + 'static) -> R {
        self.call(|_| work())
    }

    /// Serves the faults that accessing these registered runs would raise.
    pub fn bring_in(&'static self, runs: Vec<Run>, write: bool) {
        self.call(move |server| {
            self.serve_all(server, runs.into_iter().flat_map(Run::pages), write)
        });
    }

    fn serve_all(
        &self,
        server: &mut FaultServer,
        pages: impl Iterator<Item = PageNo>,
        write: bool,
    ) {
        const ATTEMPTS: usize = 3;
        for page in pages {
            for _ in (0..ATTEMPTS).take_while(|_| !self.is_ready(page, write)) {
                while self.table.peek(page).has(Flag::Busy) {
                    std::thread::sleep(SPIN);
                }
                let fault = |protected| Fault { page, write, protected, thread: NO_THREAD };
                let entry = self.table.peek(page);
                if !entry.has(Flag::Resident) || entry.has(Flag::Lazy) {
                    server.serve(fault(false));
                }
                if write && !self.table.peek(page).has(Flag::Dirty) {
                    server.serve(fault(true));
                }
            }
        }
    }
}
