//! The control thread. The program's threads have none of our descriptors, so it acts for them.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::Pager;
use super::entry::Flag;
use super::fault::FaultServer;
use super::watch::Watchman;
use far_sys::addr::Run;
use far_sys::futex::Bell;
use far_sys::uffd::Fault;

const CHORE_INTERVAL: Duration = Duration::from_millis(200);
/// How long a caller spins before it sleeps. Most errands take less than being woken does.
const SPIN: Duration = Duration::from_micros(100);

type Work = Box<dyn FnOnce(&mut FaultServer) + Send>;

/// A place for one piece of work. Only the thread inside the gate sends any.
#[derive(Default)]
pub struct Errand {
    work: Mutex<Option<Work>>,
    done: Bell,
}

impl Pager {
    /// The body of the control thread.
    pub(super) fn control(&self, mut server: FaultServer) -> ! {
        let (mut maintained, mut watchman) = (Instant::now(), Watchman::new(self));
        loop {
            let heard = self.chores.listen();
            let work = self.errand.work.lock().unwrap().take();
            if let Some(work) = work {
                work(&mut server);
                self.errand.done.ring();
            }
            // During a fork, the child must not inherit the swap space's lock in use.
            if !self.budget.is_paused() {
                self.swap.invalidate_retired(server.channel());
                if maintained.elapsed() >= CHORE_INTERVAL {
                    self.store.maintain();
                    watchman.make_rounds();
                    maintained = Instant::now();
                }
            }
            self.chores.wait(heard, Some(CHORE_INTERVAL));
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
            *outbox.lock().unwrap() = Some(value);
        };
        *self.errand.work.lock().unwrap() = Some(Box::new(work));
        self.chores.ring();
        let (since, take) = (Instant::now(), || result.lock().unwrap().take());
        while since.elapsed() < SPIN {
            match take() {
                Some(value) => return value,
                None => std::thread::yield_now(),
            }
        }
        self.errand.done.wait_for(take)
    }

    /// Starts paging these runs, which must be private anonymous mappings.
    pub fn register(&'static self, runs: Vec<Run>) -> Result<(), Errno> {
        runs.iter().for_each(|&run| self.shadow.yield_to(run));
        runs.iter().copied().for_each(super::extent::include);
        self.call(move |_| runs.into_iter().try_for_each(|run| self.uffd.register(run)))
    }

    /// Serves the faults that accessing these registered runs would raise.
    pub fn bring_in(&'static self, runs: Vec<Run>, write: bool) {
        const ATTEMPTS: usize = 3;
        self.call(move |server| {
            for page in runs.into_iter().flat_map(Run::pages) {
                for _ in (0..ATTEMPTS).take_while(|_| !self.is_ready(page, write)) {
                    while self.table.peek(page).has(Flag::Busy) {
                        std::thread::sleep(SPIN);
                    }
                    let entry = self.table.peek(page);
                    if !self.is_ready(page, write) {
                        server.serve(Fault {
                            page,
                            write,
                            protected: entry.has(Flag::Resident),
                            thread: 0,
                        });
                    }
                }
            }
        });
    }
}
