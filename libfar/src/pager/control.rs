//! The control thread. The program's threads have none of our descriptors, so it acts for them.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use far_sys::tasks::ExitWatch;
use far_sys::thread;

use super::events::GracePeriod;
use super::fault::FaultServer;
use super::monitor::Monitor;
use super::sync::{self, EventCount, Instant, Mutex};
use super::{HoldList, Pager, may_be_far};

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(200);
/// How long a caller spins before it sleeps. Most work takes less than being woken does.
const SPIN: Duration = Duration::from_micros(100);

type Work = Box<dyn FnOnce(&mut FaultServer) + Send>;

/// A place for one piece of work. Only the thread in the critical section sends any.
#[derive(Default)]
pub(super) struct Mailbox {
    work: Mutex<Option<Work>>,
    done: EventCount,
    /// The calls since the balancer last took the count.
    pub calls: AtomicUsize,
}

impl Pager {
    /// The body of the control thread.
    pub(super) fn control(&self, mut server: FaultServer) -> ! {
        let (mut maintained, mut monitor) = (Instant::now(), Monitor::new(self));
        let (mut grace_period, exit_watch) = (GracePeriod::default(), ExitWatch::open());
        let mut lent = HoldList::default();
        loop {
            let key = self.control_wanted.prepare_wait();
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
                if maintained.elapsed() >= MAINTENANCE_INTERVAL {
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
            let rest = if self.kernel.is_unsettled() { SPIN } else { MAINTENANCE_INTERVAL };
            self.control_wanted.wait(key, Some(rest));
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
        self.mailbox.calls.fetch_add(1, Relaxed);
        self.control_wanted.notify();
        let (since, take) = (Instant::now(), || result.lock().take());
        while since.elapsed() < SPIN {
            match take() {
                Some(value) => return value,
                None => sync::yield_now(),
            }
        }
        self.mailbox.done.wait_for(take)
    }

    /// Has the control thread do something that takes descriptors, or calls that the program's seccomp
    /// filter may forbid.
    pub fn delegate<R: Send + 'static>(&self, work: impl FnOnce() -> R + Send + 'static) -> R {
        self.call(|_| work())
    }
}
