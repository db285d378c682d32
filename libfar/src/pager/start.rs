//! Puts a pager together and starts its threads.

use std::fs::File;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use far_config::{Bytes, Config};
use far_emul::record_unit::RECORD_BYTES;
use far_policy::trace::filter::{FilterTable, Source};
use far_policy::{self as policy, Policy, Victims, trace};
use far_store::{CHANNEL_BUFFER_PAGES, Lane, Store, StoreError};
use far_sys::mapping::Mapping;
use far_sys::uffd::{Uffd, UffdError};
use far_sys::vm::{Linux, Vm};
use far_sys::{descriptors, sched, seccomp, thread};
use nix::errno::Errno;

use super::advisor::Advisor;
use super::budget::Budget;
use super::evict::{self, Chooser, Evictor};
use super::fault::{FaultServer, LONGEST_RUN};
use super::fetch::{self, Fetcher};
use super::fetch_queue::FetchQueue;
use super::handler_pool::ProgramCores;
use super::holds::Holds;
use super::kernel::{InlineCalls, Kernel};
use super::parking::ParkingLot;
use super::staging::Staging;
use super::swap::SwapSpace;
use super::sync::{EventCount, Mutex};
use super::table::{MAX_FRAMES, PageTable};
use super::thrashing::Arrivals;
use super::{Pager, handler_pool, sandbox};
use crate::stats::{Counter, Stats};
use crate::status_page::StatusPage;
use crate::store;

/// Why there is no pager.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// No userfaultfd.
    #[error(transparent)]
    Uffd(#[from] UffdError),
    /// System calls would fail on far memory.
    #[error("{0}")]
    Unintercepted(String),
    /// No store.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// No use trying.
    #[error("the program's seccomp filter forbids {0}, which the pager needs")]
    Forbidden(&'static str),
    /// No thread, address space or descriptor.
    #[error("cannot set up the pager ({0}); check `ulimit -a` and any seccomp filter")]
    Resources(#[from] Errno),
    /// No trace file, or another file.
    #[error("cannot set up the pager: {0}")]
    Io(#[from] std::io::Error),
}

/// The parts in which a first pager, a child's and a simulated one differ.
pub(super) struct Parts {
    pub table: &'static PageTable,
    pub swap: &'static SwapSpace,
    pub vm: Box<dyn Vm>,
    pub inline_calls: InlineCalls,
    pub store: Box<dyn Store>,
    pub policy: Box<dyn Policy>,
    pub recording: Option<File>,
}

/// A recording is to show each page that is used, so nothing is prefetched for one.
pub(super) fn policy_for(config: &Config) -> Box<dyn Policy> {
    if config.trace.is_some() { policy::on_demand() } else { policy::named(config.policy) }
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

impl Pager {
    /// Starts the first pager of this process. The caller's signals must be blocked.
    pub fn start(
        config: &'static Config,
        budget: Bytes,
        stats: &'static Stats,
    ) -> Result<&'static Self, StartError> {
        super::interception::install().map_err(StartError::Unintercepted)?;
        launch(config, budget, stats, move || {
            seccomp::probe_inherited(sandbox::OPTIONAL);
            descriptors::go_private(None)?;
            let (uffd, store) = (Uffd::open_with_events(None)?, store::open(config)?);
            let recording =
                config.trace.as_deref().map(trace::file::open_for_append).transpose()?;
            let (table, swap) = (leak(PageTable::new()?), leak(SwapSpace::new(store.slots())));
            let vm = Box::new(Linux::new(uffd));
            let policy = policy_for(config);
            Ok(Parts {
                table,
                swap,
                vm,
                inline_calls: InlineCalls::default(),
                store,
                policy,
                recording,
            })
        })
    }

    /// Something that the user should hear once about the store.
    pub fn caveat(&self) -> Option<String> {
        self.store.caveat()
    }
}

/// Starts the control thread, which gathers the parts and starts the other threads.
pub(super) fn launch(
    config: &'static Config,
    budget: Bytes,
    stats: &'static Stats,
    gather: impl FnOnce() -> Result<Parts, StartError> + Send + 'static,
) -> Result<&'static Pager, StartError> {
    /// The process that was last counted. One may start its pager twice.
    static COUNTED: AtomicU32 = AtomicU32::new(0);
    let me = std::process::id();
    stats.restart_own();
    seccomp::extend_to_runtime();
    let (outcome, ready) = leak((Mutex::new(None), EventCount::default()));
    thread::spawn(c"far-control", move || {
        let start = |parts| {
            let cores = ProgramCores::new(sched::adopt_process_cores());
            let fetchers = fetch::fetchers(budget, cores.most());
            start_threads(leak(assemble(parts, config, budget, fetchers, stats)?), cores)
        };
        let (result, started) = match gather().and_then(start) {
            Ok((pager, server)) => (Ok(pager), Some((pager, server))),
            Err(error) => (Err(error), None),
        };
        *outcome.lock() = Some(result);
        ready.notify();
        if let Some((pager, server)) = started {
            stats.add(Counter::Processes, usize::from(COUNTED.swap(me, Relaxed) != me));
            pager.control(server);
        }
    })?;
    ready.wait_for(|| outcome.lock().take())
}

pub(super) fn assemble(
    parts: Parts,
    config: &Config,
    budget: Bytes,
    fetchers: usize,
    stats: &'static Stats,
) -> Result<Pager, StartError> {
    let Parts { table, swap, vm, inline_calls, store, policy, recording } = parts;
    // A recording is to show each page that is used, so nothing is mapped ahead of its fault.
    let (budget, longest_run) = match recording {
        Some(_) => (trace::file::window_for(budget), 1),
        None => (budget, (budget.pages() / 32).min(LONGEST_RUN)),
    };
    let filter = FilterTable::new(MAX_FRAMES, Source::Faults, 1)?;
    let (tap, consumer) = trace::connect(config.trace_ring.0 as usize / RECORD_BYTES, filter);
    let lot = ParkingLot::new(budget)?;
    let control_wanted = leak(EventCount::default());
    let kernel = Kernel::new(vm, control_wanted, inline_calls);
    if !kernel.features.moves {
        // Few unchanged pages are then writable, so they would cost more than they save.
        swap.fingerprints.stop_using();
    }
    let buffers =
        lot.pages() + evict::buffer_pages(budget, &kernel) + fetchers * CHANNEL_BUFFER_PAGES;
    let staging = Staging::new(&kernel, fetchers)?;
    Ok(Pager {
        table,
        swap,
        kernel,
        backlog: Mutex::default(),
        store,
        store_name: Vec::from_iter(config.stores().iter().map(ToString::to_string)).join(", "),
        budget: Budget::new(budget, buffers, stats),
        lot,
        holds: Holds::new()?,
        zeros: Mapping::private(LONGEST_RUN)?,
        huge_pages: Default::default(),
        write_credit: Default::default(),
        newest_mapping: Default::default(),
        longest_run,
        tap,
        trace_waiting: EventCount::default(),
        advisor: Mutex::new(Advisor::new(consumer, policy)),
        recording,
        fetches: FetchQueue::new(table),
        staging,
        eviction: Default::default(),
        move_pause: Default::default(),
        mailbox: Default::default(),
        control_wanted,
        stats,
        status_page: StatusPage::new(config.timeout())?,
        arrivals: Arrivals::new()?,
    })
}

impl Chooser for Pager {
    fn choose(&self, wanted: usize) -> Victims {
        self.advisor.lock().choose(self, wanted)
    }

    fn resync(&self) -> usize {
        self.advisor.lock().resync(self)
    }
}

fn start_threads(
    pager: &'static Pager,
    cores: ProgramCores,
) -> Result<(&'static Pager, FaultServer), StartError> {
    let mut evictor = Evictor::new(pager)?;
    let fetchers = Fetcher::all(pager, &evictor)?;
    let server = FaultServer::new(pager, Lane::Background)?;
    let background = handler_pool::BackgroundThreads::default();
    background.spawn(c"far-evict", move || evictor.run())?;
    for mut fetcher in fetchers {
        background.spawn(c"far-fetch", move || fetcher.run())?;
    }
    background.spawn(c"far-policy", move || Advisor::run(pager))?;
    handler_pool::start(pager, cores, background)?;
    Ok((pager, server))
}
