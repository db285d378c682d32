//! The fault handlers, and where they run.
//!
//! A fault is cheapest when it is served on the faulting thread's core and nothing else is woken.
//! Normally a handler listens on each core, and every fault wakes them all. So while faults come
//! fast, a balancer *steers* them: it suspends the handlers on other cores, and keeps our other threads
//! off the faulting ones.
//!
//! The scheduler would then move each woken thread to an idle core, away from its handler. It does
//! not if the handler is in the idle class, since its core then looks free, but on a busy machine
//! that class starves. So there is a mode with the idle class and one without, and whichever does
//! not last waits longer before it is tried again.

use std::ffi::CStr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::unistd::{Pid, gettid};

use super::fault::FaultServer;
use super::{Pager, StartError};
use far_store::Lane;
use far_sys::futex::EventCount;
use far_sys::sched::{self, Core};
use far_sys::thread;

const MAX_HANDLERS: usize = 8;
const TICK: Duration = Duration::from_millis(2);
/// Faults in a tick that count as fast.
const FAST: usize = 32;
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Default)]
#[repr(align(64))]
struct Handler {
    thread: AtomicI32,
    /// Goes up as a fault is begun and again as it ends.
    steps: AtomicUsize,
    /// The threads of its latest faults.
    faulters: [AtomicU32; 4],
    suspended: AtomicBool,
    resumed: EventCount,
}

impl Handler {
    fn thread(&self) -> Pid {
        Pid::from_raw(self.thread.load(SeqCst))
    }

    fn work(&self, pager: &Pager, mut server: FaultServer, balancer: &EventCount) -> ! {
        loop {
            self.resumed.wait_for(|| (!self.suspended.load(SeqCst)).then_some(()));
            let fault = pager.kernel.next_fault();
            let served = self.steps.fetch_add(1, Relaxed) / 2;
            self.faulters[served % self.faulters.len()].store(fault.thread, Relaxed);
            if served % FAST == FAST - 1 {
                balancer.notify();
            }
            pager.fault_pause.wait_out();
            server.serve(fault);
            self.steps.fetch_add(1, Relaxed);
        }
    }

    fn set_suspended(&self, suspended: bool) {
        self.suspended.store(suspended, SeqCst);
        self.resumed.notify();
    }
}

/// A handler as the balancer knows it.
struct Placement {
    handler: &'static Handler,
    core: Core,
    steps_seen: usize,
}

/// One mode of steering, and when it may next be tried.
struct Mode {
    idle_class: bool,
    backoff: Duration,
    retry_at: Instant,
}

impl Mode {
    fn is_ready(&self) -> bool {
        Instant::now() >= self.retry_at && (!self.idle_class || sched::can_leave_idle_class())
    }

    fn rest(&mut self, paid: bool) {
        self.backoff = if paid { TICK } else { (2 * self.backoff).min(LONGEST_BACKOFF) };
        self.retry_at = Instant::now() + self.backoff;
    }
}

struct Balancer {
    pager: &'static Pager,
    cores: Vec<Core>,
    placements: Vec<Placement>,
    wakeup: &'static EventCount,
    background: BackgroundThreads,
}

/// The threads that work behind the handlers.
#[derive(Clone, Default)]
pub struct BackgroundThreads(Arc<Mutex<Vec<Pid>>>);

impl BackgroundThreads {
    pub fn spawn(
        &self,
        name: &'static CStr,
        body: impl FnOnce() + Send + 'static,
    ) -> Result<(), Errno> {
        let threads = self.0.clone();
        thread::spawn(name, move || {
            threads.lock().unwrap().push(gettid());
            body()
        })
    }

    fn confine(&self, cores: &[Core]) {
        self.0.lock().unwrap().iter().for_each(|&thread| sched::confine(thread, cores));
    }
}

/// Starts the handlers and their balancer.
pub fn start(
    pager: &'static Pager,
    cores: Vec<Core>,
    background: BackgroundThreads,
) -> Result<(), StartError> {
    let mut balancer = Balancer {
        pager,
        cores,
        placements: Vec::new(),
        wakeup: Box::leak(Box::default()),
        background: background.clone(),
    };
    balancer.start_handlers()?;
    Ok(background.spawn(c"far-balancer", move || balancer.supervise())?)
}

impl Balancer {
    fn start_handlers(&mut self) -> Result<(), StartError> {
        let (pager, wakeup) = (self.pager, self.wakeup);
        let start_handlers = |&core: &Core| {
            let handler: &Handler = Box::leak(Box::default());
            let server = FaultServer::new(pager, Lane::Demand)?;
            thread::spawn(c"far-fault", move || {
                handler.thread.store(gettid().as_raw(), SeqCst);
                sched::confine(gettid(), &[core]);
                handler.work(pager, server, wakeup)
            })?;
            Ok::<_, StartError>(Placement { handler, core, steps_seen: 0 })
        };
        self.placements =
            self.cores.iter().take(MAX_HANDLERS).map(start_handlers).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn supervise(&mut self) -> ! {
        let mut looked_at = Instant::now();
        let mut modes =
            [true, false].map(|idle_class| Mode { idle_class, backoff: TICK, retry_at: looked_at });
        loop {
            self.wakeup.wait(self.wakeup.prepare_wait(), None);
            let elapsed = std::mem::replace(&mut looked_at, Instant::now()).elapsed();
            let (faults, many_cores) = (self.faults_since_last_look(), self.cores.len() > 1);
            let is_fast = faults as f64 >= FAST as f64 * elapsed.div_duration_f64(TICK);
            if is_fast
                && many_cores
                && let Some(mode) = modes.iter_mut().find(|mode| mode.is_ready())
            {
                let ticks = self.steer(mode.idle_class);
                mode.rest(ticks > if mode.idle_class { 8 } else { 1 });
                looked_at = Instant::now();
            } else {
                if self.cores.len() > self.placements.len() {
                    self.follow_faulters();
                }
                std::thread::sleep(TICK);
            }
        }
    }

    fn faults_since_last_look(&mut self) -> usize {
        let progress = |placement: &mut Placement| {
            let steps = placement.handler.steps.load(Relaxed);
            steps - std::mem::replace(&mut placement.steps_seen, steps)
        };
        self.placements.iter_mut().map(progress).sum::<usize>() / 2
    }

    /// Goes on for as long as faults are served fast, and returns for how many ticks they were.
    fn steer(&mut self, idle_class: bool) -> usize {
        /// Without the idle class, so that the mode with it gets its turn.
        const MOST_TICKS: usize = 16;
        if idle_class {
            self.set_idle_class(true);
        }
        let (mut faulting, mut ticks) = (Vec::new(), 0);
        while idle_class || ticks < MOST_TICKS {
            let cores = self.follow_faulters();
            if cores.is_empty() {
                break;
            }
            let suspended = |placement: &Placement| !cores.contains(&placement.core);
            self.placements
                .iter()
                .for_each(|placement| placement.handler.set_suspended(suspended(placement)));
            if cores != faulting {
                let free =
                    Vec::from_iter(self.cores.iter().copied().filter(|it| !cores.contains(it)));
                self.background.confine(if free.is_empty() { &self.cores } else { &free });
                // The threads are being woken away from their handlers.
                if !idle_class && !faulting.is_empty() {
                    break;
                }
                faulting.clone_from(&cores);
            }
            std::thread::sleep(TICK);
            let stuck = |placement: &Placement| {
                placement.steps_seen % 2 == 1
                    && placement.handler.steps.load(Relaxed) == placement.steps_seen
            };
            if self.placements.iter().any(|placement| !suspended(placement) && stuck(placement))
                || self.faults_since_last_look() < if idle_class { FAST } else { 1 }
            {
                break;
            }
            ticks += 1;
        }
        self.background.confine(&self.cores);
        if idle_class && !self.set_idle_class(false) {
            self.replace_handlers();
        }
        self.placements.iter().for_each(|placement| placement.handler.set_suspended(false));
        ticks
    }

    /// A program that drops its privileges while faults are steered leaves them stuck in the idle class.
    fn replace_handlers(&mut self) {
        let stranded = Vec::from_iter(self.placements.iter().map(|placement| placement.handler));
        if self.start_handlers().is_ok() {
            stranded.iter().for_each(|handler| handler.set_suspended(true));
        }
    }

    fn set_idle_class(&self, idle: bool) -> bool {
        let started = self
            .placements
            .iter()
            .map(|placement| placement.handler.thread())
            .filter(|id| id.as_raw() != 0);
        started.filter(|&thread| sched::set_idle_class(thread, idle).is_err()).count() == 0
    }

    /// Sees that the core of each recent faulter has a handler, and lists those cores.
    fn follow_faulters(&mut self) -> Vec<Core> {
        let faulters = self.placements.iter().flat_map(|placement| &placement.handler.faulters);
        let mut threads: Vec<_> =
            faulters.map(|id| id.swap(0, Relaxed)).filter(|&id| id != 0).collect();
        threads.sort_unstable();
        threads.dedup();
        let cores: Vec<_> = threads.into_iter().filter_map(sched::core_of).collect();
        for &core in &cores {
            if self.placements.iter().all(|placement| placement.core != core)
                && let Some(placement) =
                    self.placements.iter_mut().find(|placement| !cores.contains(&placement.core))
            {
                placement.core = core;
                sched::confine(placement.handler.thread(), &[core]);
            }
        }
        cores
    }
}
