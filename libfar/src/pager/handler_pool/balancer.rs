//! Where the handlers run, and which of them listen.
//!
//! A fault is cheapest when it is served on the faulting thread's core and nothing else is woken.
//! Normally a handler listens on each core, and every fault wakes them all. So while faults come
//! fast, a balancer *steers* them: it suspends the handlers on other cores, and keeps our background
//! threads off the faulting ones. A mapping call waits for the control thread as a fault does for a
//! handler. So those calls count as faults, and that thread joins the handlers.
//!
//! The scheduler would then move each woken thread to an idle core, away from its handler. It does
//! not if the handler is in the idle class, since its core then looks free, but on a busy machine
//! that class starves. So there is a mode with the idle class and one without, and whichever does
//! not last waits longer before it is tried again.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use far_sys::sched::{self, Core};
use far_sys::thread;
use nix::unistd::{Pid, gettid};

use super::cores::ProgramCores;
use super::{BackgroundThreads, Handler, Pool};
use crate::pager::StartError;

const TICK: Duration = Duration::from_millis(2);
/// Faults in a tick that count as fast.
pub(super) const FAST: usize = 32;
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// How soon a change of the program's cores is noticed while there are few faults.
const IDLE_INTERVAL: Duration = Duration::from_millis(250);

/// A handler as the balancer knows it.
struct Placement {
    handler: &'static Handler,
    core: Core,
    steps_seen: usize,
}

impl Placement {
    fn move_to(&mut self, core: Core) {
        self.core = core;
        self.handler.thread().inspect(|&thread| sched::confine(thread, &[core]));
    }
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

pub(super) struct Balancer {
    pool: &'static Pool,
    cores: ProgramCores,
    /// Those beyond the number of cores listen only while the pool is crowded.
    placements: Vec<Placement>,
    background: BackgroundThreads,
    control: Pid,
}

fn start_handlers(
    pool: &'static Pool,
    cores: &[Core],
    count: usize,
) -> Result<Vec<Placement>, StartError> {
    let start = |(index, &core)| {
        let handler = Handler::start(pool, core, index >= cores.len())?;
        Ok(Placement { handler, core, steps_seen: 0 })
    };
    cores.iter().cycle().take(count).enumerate().map(start).collect()
}

impl Balancer {
    /// Starts so many handlers. The caller is the control thread.
    pub(super) fn new(
        pool: &'static Pool,
        cores: ProgramCores,
        handlers: usize,
        background: BackgroundThreads,
    ) -> Result<Self, StartError> {
        let placements = start_handlers(pool, cores.all(), handlers)?;
        Ok(Self { pool, cores, placements, background, control: gettid() })
    }

    pub(super) fn supervise(&mut self) -> ! {
        let (mut looked_at, wanted) = (Instant::now(), self.pool.balancer_wanted);
        let mut modes =
            [true, false].map(|idle_class| Mode { idle_class, backoff: TICK, retry_at: looked_at });
        loop {
            let key = wanted.prepare_wait();
            self.call_to_duty();
            wanted.wait(key, Some(IDLE_INTERVAL));
            self.follow_cores();
            self.call_to_duty();
            let elapsed = std::mem::replace(&mut looked_at, Instant::now()).elapsed();
            let (faults, cores) = (self.faults_since_last_look(), self.cores.all().len());
            let is_fast = faults as f64 >= FAST as f64 * elapsed.div_duration_f64(TICK);
            if is_fast
                && cores > 1
                && !self.pool.loads.is_crowded()
                && let Some(mode) = modes.iter_mut().find(|mode| mode.is_ready())
            {
                let ticks = self.steer(mode.idle_class);
                mode.rest(ticks > if mode.idle_class { 8 } else { 1 });
                looked_at = Instant::now();
            } else if faults > 0 {
                if cores > self.placements.len() {
                    self.follow_faulters();
                }
                std::thread::sleep(TICK);
            }
        }
    }

    fn on_duty(&self) -> usize {
        self.cores.all().len().min(self.placements.len())
    }

    /// Has one handler listen on each core, or all of them while the pool is crowded.
    fn call_to_duty(&self) {
        let (on_duty, is_crowded) = (self.on_duty(), self.pool.loads.is_crowded());
        self.pool.loads.set_on_duty(on_duty);
        for (index, placement) in self.placements.iter().enumerate() {
            placement.handler.set_suspended(index >= on_duty && !is_crowded);
        }
    }

    /// Moves all our threads to the program's cores if those have changed, and says whether they have.
    fn follow_cores(&mut self) -> bool {
        let has_changed = self.cores.update(&self.faulters(false));
        if has_changed {
            self.unconfine();
            let placements = self.placements.iter_mut().zip(self.cores.all().iter().cycle());
            placements.for_each(|(placement, &core)| placement.move_to(core));
        }
        has_changed
    }

    /// Gives all the program's cores to each of our threads but the handlers. That includes any that
    /// the control thread has started while it was confined.
    fn unconfine(&self) {
        let is_handler = |id| self.placements.iter().any(|it| it.handler.thread() == Some(id));
        let threads = thread::ours().map(|id| Pid::from_raw(id as i32));
        threads.filter(|&id| !is_handler(id)).for_each(|id| sched::confine(id, self.cores.all()));
    }

    fn faults_since_last_look(&mut self) -> usize {
        let progress = |placement: &mut Placement| {
            let steps = placement.handler.steps.load(Relaxed);
            steps - std::mem::replace(&mut placement.steps_seen, steps)
        };
        let calls = self.pool.pager.mailbox.calls.swap(0, Relaxed);
        self.placements.iter_mut().map(progress).sum::<usize>() / 2 + calls
    }

    /// Goes on for as long as faults are served fast, and returns for how many ticks they were.
    fn steer(&mut self, idle_class: bool) -> usize {
        /// Without the idle class, so that the mode with it gets its turn.
        const MOST_TICKS: usize = 16;
        if idle_class {
            self.set_idle_class(true);
        }
        let (mut faulting, mut ticks, on_duty) = (Vec::new(), 0, self.on_duty());
        while idle_class || ticks < MOST_TICKS {
            let cores = self.follow_faulters();
            let suspended = |placement: &Placement| !cores.contains(&placement.core);
            if self.placements[..on_duty].iter().all(suspended) {
                break;
            }
            for placement in &self.placements[..on_duty] {
                placement.handler.set_suspended(suspended(placement));
            }
            if cores != faulting {
                let all = self.cores.all();
                let free = Vec::from_iter(all.iter().copied().filter(|it| !cores.contains(it)));
                self.background.confine(if free.is_empty() { all } else { &free });
                sched::confine(self.control, &cores);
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
            if self.follow_cores()
                || self.pool.loads.is_crowded()
                || self.placements.iter().any(|placement| !suspended(placement) && stuck(placement))
                || self.faults_since_last_look() < if idle_class { FAST } else { 1 }
            {
                break;
            }
            ticks += 1;
        }
        self.unconfine();
        if idle_class && !self.set_idle_class(false) {
            self.replace_handlers();
        }
        ticks
    }

    /// A program that drops its privileges while faults are steered leaves them stuck in the idle class.
    fn replace_handlers(&mut self) {
        if let Ok(fresh) = start_handlers(self.pool, self.cores.all(), self.placements.len()) {
            let stranded = std::mem::replace(&mut self.placements, fresh);
            stranded.iter().for_each(|placement| placement.handler.set_suspended(true));
        }
    }

    fn set_idle_class(&self, idle: bool) -> bool {
        let started = self.placements.iter().filter_map(|placement| placement.handler.thread());
        started.filter(|&thread| sched::set_idle_class(thread, idle).is_err()).count() == 0
    }

    /// The threads of the latest faults. With `forget`, the next call lists only later ones.
    fn faulters(&self, forget: bool) -> Vec<u32> {
        let places = self.placements.iter().flat_map(|placement| &placement.handler.faulters);
        let ids = places.map(|id| if forget { id.swap(0, Relaxed) } else { id.load(Relaxed) });
        let mut threads = Vec::from_iter(ids.filter(|&id| id != 0));
        threads.sort_unstable();
        threads.dedup();
        threads
    }

    /// Sees that the core of each recent faulter has a handler, and lists those cores.
    fn follow_faulters(&mut self) -> Vec<Core> {
        let cores = self.faulters(true).into_iter().filter_map(sched::core_of);
        let cores = Vec::from_iter(cores.filter(|core| self.cores.all().contains(core)));
        let on_duty = self.on_duty();
        let placements = &mut self.placements[..on_duty];
        for &core in &cores {
            if placements.iter().all(|placement| placement.core != core)
                && let Some(placement) =
                    placements.iter_mut().find(|placement| !cores.contains(&placement.core))
            {
                placement.move_to(core);
            }
        }
        cores
    }
}
