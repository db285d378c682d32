//! The fault handlers, and where they run.
//!
//! A fault is cheapest when it is served on the faulting thread's core and nothing else is woken.
//! Normally a handler listens on each core, and every fault wakes them all. So while faults come
//! fast, a foreman *sprints*: it benches the handlers on other cores, and keeps our other threads
//! off the faulting ones.
//!
//! The scheduler would then move each woken thread to an idle core, away from its handler. It does
//! not if the handler is in the idle class, since its core then looks free, but on a busy machine
//! that class starves. So there is a sprint with the idle class and one without, and whichever does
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
use far_sys::futex::Bell;
use far_sys::sched::{self, Core};
use far_sys::thread;

const MAX_HANDLERS: usize = 8;
const TICK: Duration = Duration::from_millis(2);
/// Faults in a tick that count as fast.
const BRISK: usize = 32;
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

#[derive(Default)]
#[repr(align(64))]
struct Handler {
    thread: AtomicI32,
    /// Goes up as a fault is begun and again as it ends.
    steps: AtomicUsize,
    /// The threads of its latest faults.
    faulters: [AtomicU32; 4],
    benched: AtomicBool,
    recalled: Bell,
}

impl Handler {
    fn thread(&self) -> Pid {
        Pid::from_raw(self.thread.load(SeqCst))
    }

    fn work(&self, pager: &Pager, mut server: FaultServer, foreman: &Bell) -> ! {
        loop {
            self.recalled.wait_for(|| (!self.benched.load(SeqCst)).then_some(()));
            let fault = pager.kernel.next_fault();
            let served = self.steps.fetch_add(1, Relaxed) / 2;
            self.faulters[served % self.faulters.len()].store(fault.thread, Relaxed);
            if served % BRISK == BRISK - 1 {
                foreman.ring();
            }
            pager.lull.sit_out();
            server.serve(fault);
            self.steps.fetch_add(1, Relaxed);
        }
    }

    fn set_benched(&self, benched: bool) {
        self.benched.store(benched, SeqCst);
        self.recalled.ring();
    }
}

/// A handler as the foreman knows it.
struct Post {
    handler: &'static Handler,
    core: Core,
    steps_seen: usize,
}

/// One kind of sprint, and when it may next be tried.
struct Gear {
    idle_class: bool,
    backoff: Duration,
    retry_at: Instant,
}

impl Gear {
    fn is_ready(&self) -> bool {
        Instant::now() >= self.retry_at && (!self.idle_class || sched::can_leave_idle_class())
    }

    fn rest(&mut self, paid: bool) {
        self.backoff = if paid { TICK } else { (2 * self.backoff).min(LONGEST_BACKOFF) };
        self.retry_at = Instant::now() + self.backoff;
    }
}

struct Foreman {
    pager: &'static Pager,
    cores: Vec<Core>,
    posts: Vec<Post>,
    bell: &'static Bell,
    backstage: Backstage,
}

/// The threads that work behind the handlers.
#[derive(Clone, Default)]
pub struct Backstage(Arc<Mutex<Vec<Pid>>>);

impl Backstage {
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

/// Starts the handlers and their foreman.
pub fn start(
    pager: &'static Pager,
    cores: Vec<Core>,
    backstage: Backstage,
) -> Result<(), StartError> {
    let mut foreman = Foreman {
        pager,
        cores,
        posts: Vec::new(),
        bell: Box::leak(Box::default()),
        backstage: backstage.clone(),
    };
    foreman.hire()?;
    Ok(backstage.spawn(c"far-foreman", move || foreman.supervise())?)
}

impl Foreman {
    fn hire(&mut self) -> Result<(), StartError> {
        let (pager, bell) = (self.pager, self.bell);
        let hire = |&core: &Core| {
            let handler: &Handler = Box::leak(Box::default());
            let server = FaultServer::new(pager, Lane::Demand)?;
            thread::spawn(c"far-fault", move || {
                handler.thread.store(gettid().as_raw(), SeqCst);
                sched::confine(gettid(), &[core]);
                handler.work(pager, server, bell)
            })?;
            Ok::<_, StartError>(Post { handler, core, steps_seen: 0 })
        };
        self.posts = self.cores.iter().take(MAX_HANDLERS).map(hire).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn supervise(&mut self) -> ! {
        let mut looked_at = Instant::now();
        let mut gears =
            [true, false].map(|idle_class| Gear { idle_class, backoff: TICK, retry_at: looked_at });
        loop {
            self.bell.wait(self.bell.listen(), None);
            let elapsed = std::mem::replace(&mut looked_at, Instant::now()).elapsed();
            let (faults, many_cores) = (self.faults_since_last_look(), self.cores.len() > 1);
            let brisk = faults as f64 >= BRISK as f64 * elapsed.div_duration_f64(TICK);
            if brisk
                && many_cores
                && let Some(gear) = gears.iter_mut().find(|gear| gear.is_ready())
            {
                let ticks = self.sprint(gear.idle_class);
                gear.rest(ticks > if gear.idle_class { 8 } else { 1 });
                looked_at = Instant::now();
            } else {
                if self.cores.len() > self.posts.len() {
                    self.follow_faulters();
                }
                std::thread::sleep(TICK);
            }
        }
    }

    fn faults_since_last_look(&mut self) -> usize {
        let progress = |post: &mut Post| {
            let steps = post.handler.steps.load(Relaxed);
            steps - std::mem::replace(&mut post.steps_seen, steps)
        };
        self.posts.iter_mut().map(progress).sum::<usize>() / 2
    }

    /// Goes on for as long as faults are served briskly, and returns for how many ticks they were.
    fn sprint(&mut self, idle_class: bool) -> usize {
        /// Without the idle class, so that the sprint with it gets its turn.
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
            let benched = |post: &Post| !cores.contains(&post.core);
            self.posts.iter().for_each(|post| post.handler.set_benched(benched(post)));
            if cores != faulting {
                let free =
                    Vec::from_iter(self.cores.iter().copied().filter(|it| !cores.contains(it)));
                self.backstage.confine(if free.is_empty() { &self.cores } else { &free });
                // The threads are being woken away from their handlers.
                if !idle_class && !faulting.is_empty() {
                    break;
                }
                faulting.clone_from(&cores);
            }
            std::thread::sleep(TICK);
            let stuck = |post: &Post| {
                post.steps_seen % 2 == 1 && post.handler.steps.load(Relaxed) == post.steps_seen
            };
            if self.posts.iter().any(|post| !benched(post) && stuck(post))
                || self.faults_since_last_look() < if idle_class { BRISK } else { 1 }
            {
                break;
            }
            ticks += 1;
        }
        self.backstage.confine(&self.cores);
        if idle_class && !self.set_idle_class(false) {
            self.replace_handlers();
        }
        self.posts.iter().for_each(|post| post.handler.set_benched(false));
        ticks
    }

    /// A program that drops its privileges during a sprint leaves them stuck in the idle class.
    fn replace_handlers(&mut self) {
        let stranded = Vec::from_iter(self.posts.iter().map(|post| post.handler));
        if self.hire().is_ok() {
            stranded.iter().for_each(|handler| handler.set_benched(true));
        }
    }

    fn set_idle_class(&self, idle: bool) -> bool {
        let started =
            self.posts.iter().map(|post| post.handler.thread()).filter(|id| id.as_raw() != 0);
        started.filter(|&thread| sched::set_idle_class(thread, idle).is_err()).count() == 0
    }

    /// Sees that the core of each recent faulter has a handler, and lists those cores.
    fn follow_faulters(&mut self) -> Vec<Core> {
        let faulters = self.posts.iter().flat_map(|post| &post.handler.faulters);
        let mut threads: Vec<_> =
            faulters.map(|id| id.swap(0, Relaxed)).filter(|&id| id != 0).collect();
        threads.sort_unstable();
        threads.dedup();
        let cores: Vec<_> = threads.into_iter().filter_map(sched::core_of).collect();
        for &core in &cores {
            if self.posts.iter().all(|post| post.core != core)
                && let Some(post) = self.posts.iter_mut().find(|post| !cores.contains(&post.core))
            {
                post.core = core;
                sched::confine(post.handler.thread(), &[core]);
            }
        }
        cores
    }
}
