//! Starting a pager, afresh or in a forked child.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32};

use far_emul::record_unit::RECORD_BYTES;
use nix::errno::Errno;

use super::advisor::Advisor;
use super::budget::Budget;
use super::evict::{self, Evictor};
use super::fault::{FaultServer, LONGEST_RUN};
use super::fetch::Fetcher;
use super::holds::Holds;
use super::parking::ParkingLot;
use super::recycler::Recycler;
use super::shadow::Shadow;
use super::staging::Staging;
use super::swap::SwapSpace;
use super::table::{MAX_FRAMES, PageTable};
use super::thrashing::Arrivals;
use super::{Pager, crew};
use crate::panel::Panel;
use crate::stats::{Counter, Stats};
use crate::store;
use far_config::{Bytes, Config};
use far_policy::trace::filter::{FilterTable, Source};
use far_policy::{self as policy, trace};
use far_store::{Inheritance, Lane, Store, StoreError};
use far_sys::addr::Run;
use far_sys::descriptors::{self, Parcel};
use far_sys::futex::Bell;
use far_sys::mapping::Mapping;
use far_sys::uffd::{Uffd, UffdError};
use far_sys::{sched, thread};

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
    /// No thread, address space or descriptor.
    #[error("cannot set up the pager ({0}); check `ulimit -a` and any seccomp filter")]
    Resources(#[from] Errno),
    /// No trace file, or another file.
    #[error("cannot set up the pager: {0}")]
    Io(#[from] std::io::Error),
}

/// What a parent leaves for its child.
pub struct Bequest {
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
            descriptors::go_private(None)?;
            let (uffd, store) = (Uffd::open(None)?, store::open(config)?);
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

    /// Stops eviction until [`Pager::resume`], and snapshots the store. Faults are still served,
    /// because `fork` goes on to wait for locks whose holders may be faulting.
    pub fn prepare_fork(&'static self) -> Result<Bequest, StartError> {
        self.budget.set_paused(true);
        let parcel = Parcel::new()?;
        let label = parcel.label();
        let token = self.call(move |server| {
            drop(self.evicting.lock());
            self.swap.invalidate_retired(server.channel());
            self.store.maintain();
            let fence = self.fence(Run::ALL);
            let Inheritance { token, descriptors } = self.store.snapshot()?;
            fence.freeze();
            drop(fence);
            let recording = self.recording.iter().map(File::as_raw_fd);
            let all = descriptors.iter().chain(self.uffd.device()).map(OwnedFd::as_raw_fd);
            label.send(&Vec::from_iter(all.chain(recording)))?;
            Ok::<_, StartError>(token)
        })?;
        Ok(Bequest { parent: self, parcel, token })
    }

    /// Lets eviction go on after a fork.
    pub fn resume(&self) {
        self.budget.set_paused(false);
    }
}

impl Bequest {
    /// Starts the child's pager. Eviction is paused until [`Pager::resume`], and the caller is to
    /// [`Pager::inherit`] and [`Pager::register`] the mappings first.
    pub fn start_child(
        self,
        config: &'static Config,
        budget: Bytes,
    ) -> Result<&'static Pager, StartError> {
        let Self { parent, parcel, token } = self;
        // Without the device, a child of a process that has given up root gets less than its parent.
        if parent.uffd.device().is_none() {
            super::interception::install().map_err(StartError::Unintercepted)?;
        }
        // `far limit` may have changed it since.
        let budget = if parent.recording.is_some() { budget } else { parent.budget.size() };
        let label = parcel.label();
        let pager = launch(config, budget, parent.stats, move || {
            let mut descriptors = descriptors::go_private(Some(label))?;
            let recording =
                parent.recording.as_ref().and_then(|_| descriptors.pop()).map(File::from);
            let uffd = Uffd::open(parent.uffd.device().and_then(|_| descriptors.pop()))?;
            let store = parent.store.inherit(Inheritance { token, descriptors })?;
            parent.table.note_fork();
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
    stats.restart_own();
    let (outcome, ready) = leak((Mutex::new(None), Bell::default()));
    thread::spawn(c"far-control", move || {
        let assembled = gather().and_then(|parts| assemble(parts, config, budget, stats));
        let (result, started) = match assembled.map(leak).and_then(start_threads) {
            Ok((pager, server)) => (Ok(pager), Some((pager, server))),
            Err(error) => (Err(error), None),
        };
        *outcome.lock().unwrap() = Some(result);
        ready.ring();
        if let Some((pager, server)) = started {
            stats.add(Counter::Processes, 1);
            pager.control(server);
        }
    })?;
    ready.wait_for(|| outcome.lock().unwrap().take())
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
    let buffers = lot.pages() + evict::buffer_pages(budget, &uffd);
    let staging = Staging::new(&uffd)?;
    Ok(Pager {
        table,
        swap,
        shadow: Shadow::new(&uffd),
        uffd,
        store,
        store_name: Vec::from_iter(config.stores().iter().map(ToString::to_string)).join(", "),
        budget: Budget::new(budget, buffers, stats),
        lot,
        holds: Holds::new()?,
        zeros: Mapping::private(LONGEST_RUN)?,
        longest_run,
        tap,
        trace_waiting: Bell::default(),
        advisor: Mutex::new(Advisor::new(consumer, policy)),
        stocktaking_due: AtomicBool::new(true),
        recording,
        fetches: Default::default(),
        recycler: Recycler::new(staging.incoming()),
        staging,
        evicting: Mutex::default(),
        evictor_thread: AtomicU32::new(u32::MAX),
        eviction_order: Default::default(),
        lull: Default::default(),
        errand: Default::default(),
        chores: Bell::default(),
        stats,
        panel: Panel::new()?,
        arrivals: Arrivals::new()?,
    })
}

fn start_threads(pager: &'static Pager) -> Result<(&'static Pager, FaultServer), StartError> {
    let cores = sched::adopt_process_cores();
    let evictor = leak(Mutex::new(Evictor::new(pager)?));
    let mut fetcher = Fetcher::new(pager, evictor)?;
    let server = FaultServer::new(pager, Lane::Background)?;
    let backstage = crew::Backstage::default();
    backstage.spawn(c"far-evict", move || Evictor::run(evictor))?;
    backstage.spawn(c"far-fetch", move || fetcher.run())?;
    backstage.spawn(c"far-policy", move || Advisor::run(pager))?;
    crew::start(pager, cores, backstage)?;
    Ok((pager, server))
}
