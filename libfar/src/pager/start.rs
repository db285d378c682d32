//! Starting a pager, afresh or in a forked child.

use far_sys::lock::Mutex;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use far_emul::record_unit::RECORD_BYTES;
use nix::errno::Errno;

use super::advisor::Advisor;
use super::budget::Budget;
use super::evict::{self, Evictor};
use super::fault::{FaultServer, LONGEST_RUN};
use super::fetch::Fetcher;
use super::holds::Holds;
use super::kernel::Kernel;
use super::parking::ParkingLot;
use super::recycler::Recycler;
use super::staging::Staging;
use super::swap::SwapSpace;
use super::table::{MAX_FRAMES, PageTable};
use super::thrashing::Arrivals;
use super::{Lines, Pager, handler_pool, sandbox, shadow};
use crate::stats::{Counter, Stats};
use crate::status_page::StatusPage;
use crate::store;
use far_config::{Bytes, Config};
use far_policy::trace::filter::{FilterTable, Source};
use far_policy::{self as policy, trace};
use far_store::{Inheritance, Lane, Store, StoreError};
use far_sys::addr::Run;
use far_sys::descriptors::{self, Parcel};
use far_sys::futex::EventCount;
use far_sys::mapping::Mapping;
use far_sys::uffd::{Uffd, UffdError};
use far_sys::{sched, seccomp, thread};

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

/// What a parent leaves for its child.
pub struct Handoff {
    parent: &'static Pager,
    parcel: Parcel,
    token: Vec<u8>,
}

/// The parts in which a first pager and a child's differ.
struct Parts {
    table: &'static PageTable,
    swap: &'static SwapSpace,
    uffd: Uffd,
    store: Box<dyn Store>,
    recording: Option<File>,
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
            Ok(Parts { table, swap, uffd, store, recording })
        })
    }

    /// Something that the user should hear once about the store.
    pub fn caveat(&self) -> Option<String> {
        self.store.caveat()
    }

    /// Stops eviction until [`Pager::resume`]. Faults are still served, because `fork` goes on to
    /// wait for locks whose holders may be faulting.
    pub fn pause(&'static self) {
        self.budget.set_paused(true);
        self.call(|_| drop(self.evicting.lock()));
    }

    /// Pauses, and snapshots the store.
    pub fn prepare_fork(&'static self) -> Result<Handoff, StartError> {
        self.pause();
        let parcel = Parcel::new()?;
        let label = parcel.label();
        let token = self.call(move |server| {
            self.swap.invalidate_retired(server.channel());
            self.store.maintain();
            let lock = self.lock_range(Run::ALL);
            let Inheritance { token, descriptors } = self.store.snapshot()?;
            lock.freeze();
            drop(lock);
            let recording = self.recording.iter().map(File::as_raw_fd);
            let all = descriptors.iter().chain(self.kernel.uffd.device()).map(OwnedFd::as_raw_fd);
            label.send(&Vec::from_iter(all.chain(recording)))?;
            Ok::<_, StartError>(token)
        })?;
        Ok(Handoff { parent: self, parcel, token })
    }

    /// Leaves events unread until [`Pager::resume`]. This comes last before a fork.
    pub fn hold_events(&self) {
        self.kernel.set_forking(true);
    }

    /// Lets eviction go on after a fork.
    pub fn resume(&self) {
        self.kernel.set_forking(false);
        self.budget.set_paused(false);
    }
}

impl Handoff {
    /// Starts the pager of a process that has lost the parent's threads. Eviction is paused until
    /// [`Pager::resume`], and the caller is to [`Pager::inherit`] the mappings first.
    pub fn start_child(
        self,
        config: &'static Config,
        budget: Bytes,
    ) -> Result<&'static Pager, StartError> {
        let Self { parent, parcel, token } = self;
        // Without the device, a child of a process that has given up root gets less than its parent.
        if parent.kernel.uffd.device().is_none() {
            super::interception::install().map_err(StartError::Unintercepted)?;
        }
        // `far limit` may have changed it since.
        let budget = if parent.recording.is_some() { budget } else { parent.budget.size() };
        let label = parcel.label();
        let pager = launch(config, budget, parent.stats, move || {
            let mut descriptors = descriptors::go_private(Some(label))?;
            let recording =
                parent.recording.as_ref().and_then(|_| descriptors.pop()).map(File::from);
            let uffd = Uffd::open_with_events(
                parent.kernel.uffd.device().and_then(|_| descriptors.pop()),
            )?;
            let store = parent.store.inherit(Inheritance { token, descriptors })?;
            parent.table.note_fork();
            parent.table.routes.clear();
            Lines::forget_current();
            if shadow::close() {
                shadow::open(&uffd);
            }
            Ok(Parts { table: parent.table, swap: parent.swap, uffd, store, recording })
        })?;
        pager.budget.set_paused(true);
        Ok(pager)
    }
}

/// Starts the control thread, which gathers the parts and starts the other threads.
fn launch(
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
        let assembled = gather().and_then(|parts| assemble(parts, config, budget, stats));
        let (result, started) = match assembled.map(leak).and_then(start_threads) {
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

fn assemble(
    parts: Parts,
    config: &Config,
    budget: Bytes,
    stats: &'static Stats,
) -> Result<Pager, StartError> {
    let Parts { table, swap, uffd, store, recording } = parts;
    // A recording is to show each page that is used, so nothing is mapped ahead of its fault.
    let (budget, policy, longest_run) = match recording {
        Some(_) => (trace::file::window_for(budget), policy::on_demand(), 1),
        None => (budget, policy::named(config.policy), (budget.pages() / 32).min(LONGEST_RUN)),
    };
    let filter = FilterTable::new(MAX_FRAMES, Source::Faults, 1)?;
    let (tap, consumer) = trace::connect(config.trace_ring.0 as usize / RECORD_BYTES, filter);
    let lot = ParkingLot::new(budget)?;
    let chores = leak(EventCount::default());
    let kernel = Kernel::new(uffd, chores);
    let buffers = lot.pages() + evict::buffer_pages(budget, &kernel);
    let staging = Staging::new(&kernel)?;
    Ok(Pager {
        table,
        swap,
        kernel,
        backlog: Mutex::default(),
        early_arrivals: Mutex::default(),
        store,
        store_name: Vec::from_iter(config.stores().iter().map(ToString::to_string)).join(", "),
        budget: Budget::new(budget, buffers, stats),
        lot,
        holds: Holds::new()?,
        zeros: Mapping::private(LONGEST_RUN)?,
        longest_run,
        tap,
        trace_waiting: EventCount::default(),
        advisor: Mutex::new(Advisor::new(consumer, policy)),
        resync_due: AtomicBool::new(true),
        recording,
        fetches: Default::default(),
        recycler: Recycler::new(staging.incoming()),
        staging,
        evicting: Mutex::default(),
        evictor_thread: AtomicU32::new(u32::MAX),
        eviction_order: Default::default(),
        fault_pause: Default::default(),
        mailbox: Default::default(),
        chores,
        stats,
        status_page: StatusPage::new()?,
        arrivals: Arrivals::new()?,
    })
}

fn start_threads(pager: &'static Pager) -> Result<(&'static Pager, FaultServer), StartError> {
    let cores = sched::adopt_process_cores();
    let evictor = leak(Mutex::new(Evictor::new(pager)?));
    let mut fetcher = Fetcher::new(pager, evictor)?;
    let server = FaultServer::new(pager, Lane::Background)?;
    let background = handler_pool::BackgroundThreads::default();
    background.spawn(c"far-evict", move || Evictor::run(evictor))?;
    background.spawn(c"far-fetch", move || fetcher.run())?;
    background.spawn(c"far-policy", move || Advisor::run(pager))?;
    handler_pool::start(pager, cores, background)?;
    Ok((pager, server))
}
