//! The account as it lies in shared memory.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU16, AtomicU32, AtomicU64};
use std::time::Duration;

use far_sys::mapping::Plain;
use far_sys::segment::Broadcast;

use super::FLOOR;

/// Processes beyond these are counted as those are that ignore the preload library.
const ROWS: usize = 4096;
/// How often a process that pages shows that it runs.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);

/// A time since boot.
#[derive(Default)]
#[repr(transparent)]
pub(super) struct Moment(AtomicU64);

impl Moment {
    pub(super) fn get(&self) -> Duration {
        Duration::from_nanos(self.0.load(SeqCst))
    }

    pub(super) fn set(&self, time: Duration) {
        self.0.store(time.as_nanos() as u64, SeqCst);
    }
}

#[repr(C)]
pub(super) struct Ledger {
    /// The limit that was asked for. It is zero until the first process has set the account up.
    pub asked: AtomicI64,
    /// The limit that the cgroup or the machine allows, or zero if that has not been read.
    pub allowed: AtomicI64,
    /// All that the job took at the last measurement.
    pub taken: AtomicI64,
    /// What it takes apart from grants, less `newly_shared` as that was when this was measured.
    pub ungranted: AtomicI64,
    /// The pages that forks have taken out of grants, less those that have gone back.
    pub newly_shared: AtomicI64,
    /// Room that is kept for a moment, for memory that has yet to be measured.
    pub expected: AtomicI64,
    /// The deadline of a wait for that room, while there is one.
    pub awaited_until: Moment,
    /// The least room for grants. It is zero while the limit can be met.
    pub overdraft: AtomicI64,

    /// The accountant's process, and when another may take over.
    pub accountant: AtomicU32,
    pub lease_ends: Moment,
    /// Notified when there may be room to give back or to take.
    pub changed: Broadcast,

    /// The forks that have shared pages, those whose children have said so, and when the two were last equal.
    pub forks: AtomicU64,
    pub forks_done: AtomicU64,
    pub forked: Moment,

    /// The process that set the account up, by which users know the job.
    pub founder: AtomicU32,
    /// Which file the job's stderr is.
    pub stderr: AtomicU64,
    /// A bit for each topic of which the user has heard.
    pub announced: [AtomicU64; 16],
    pub is_excess_announced: AtomicU32,

    rows_used: AtomicU32,
    rows: [Row; ROWS],
}

// SAFETY: it holds only atomic integers.
unsafe impl Plain for Ledger {}

/// One process. Others only clear it.
#[derive(Default)]
#[repr(C, align(128))]
pub(super) struct Row {
    /// An [`Identity`], or zero if the row is vacant.
    identity: AtomicU64,
    /// The same for all who descend from one program by `fork` alone.
    pub family: AtomicU64,
    /// Nonzero once it may share private memory with a relative.
    pub has_forked: AtomicU16,
    /// Nonzero while far pages may have left RAM that are still counted below.
    pub is_unmapping: AtomicU16,
    /// One of its pager's threads, or zero.
    pub thread: AtomicU32,
    pub heartbeat: Moment,

    pub grant: AtomicI64,
    /// The far pages in RAM that are its own, and those of them that cannot be evicted.
    pub private: AtomicI64,
    pub held: AtomicI64,
    /// How many of the private ones are only room, for pages that have yet to arrive.
    pub reserved: AtomicI64,
    /// The far pages in RAM that a fork has shared. They are outside its grant.
    pub shared: AtomicI64,
    /// The RAM of its store's compressed tier, the space of its files, and the pages in the two.
    pub tier: AtomicI64,
    pub files: AtomicI64,
    pub stored: AtomicI64,
    /// The pool that its tier is in, or zero, and the pages of all its relatives' tiers there.
    pub pool: AtomicU64,
    pub pool_pages: AtomicI64,
    /// The pages that it has brought into RAM lately.
    pub misses: AtomicI64,
    /// How many more it could use at once.
    pub demand: AtomicI64,
}

/// A process id, and a time at which the process had it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Identity(u64);

impl Identity {
    const ID_BITS: u32 = 22;

    pub(super) fn new(process: u32, now: Duration) -> Self {
        Self((now.as_millis() as u64) << Self::ID_BITS | u64::from(process))
    }

    pub(super) fn process(self) -> u32 {
        self.0 as u32 & ((1 << Self::ID_BITS) - 1)
    }

    pub(super) fn joined(self) -> Duration {
        Duration::from_millis(self.0 >> Self::ID_BITS)
    }
}

impl Row {
    pub(super) fn identity(&self) -> Option<Identity> {
        Some(Identity(self.identity.load(SeqCst))).filter(|it| it.0 != 0)
    }

    /// Gives the row to another process or to none, unless someone else has done so first.
    fn replace(&self, old: Option<Identity>, new: Option<Identity>) -> bool {
        let [old, new] = [old, new].map(|identity| identity.map_or(0, |it| it.0));
        self.identity.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }

    /// The process has ended.
    pub(super) fn vacate(&self, identity: Identity) {
        self.replace(Some(identity), None);
    }

    /// The process has no pager any more.
    pub(super) fn clear(&self) {
        self.is_unmapping.store(0, SeqCst);
        let Self { grant, private, held, shared, tier, files, stored, misses, demand, .. } = self;
        for figure in [grant, private, held, shared, tier, files, stored, misses, demand] {
            figure.store(0, SeqCst);
        }
        self.reserved.store(0, SeqCst);
        self.pool.store(0, SeqCst);
        self.thread.store(0, SeqCst);
        self.heartbeat.set(Duration::ZERO);
    }

    /// Whether it can be expected to give pages back. A stopped process cannot.
    pub(super) fn is_running(&self, now: Duration) -> bool {
        self.heartbeat.get().abs_diff(now) < 3 * HEARTBEAT
    }

    /// The room that nobody else can have.
    pub(super) fn occupied(&self) -> i64 {
        self.grant.load(SeqCst).max(self.private.load(SeqCst))
    }

    /// The least grant.
    pub(super) fn floor(&self) -> i64 {
        FLOOR + self.held.load(SeqCst)
    }
}

impl Ledger {
    fn used_rows(&self) -> &[Row] {
        &self.rows[..ROWS.min(self.rows_used.load(SeqCst) as usize)]
    }

    /// Whether each fork that has shared pages has a child that has said so.
    pub(super) fn are_forks_done(&self, now: Duration) -> bool {
        /// A child that has not appeared by then never will.
        const LONGEST_FORK: Duration = Duration::from_secs(2);
        let forks = self.forks.load(SeqCst);
        if now > self.forked.get() + LONGEST_FORK {
            self.forks_done.fetch_max(forks, SeqCst);
        }
        self.forks_done.load(SeqCst) >= forks
    }

    /// The RAM of the job's compressed tiers, as the member of each pool that has run last saw it.
    pub(super) fn tiers(&self) -> i64 {
        let mut pools = BTreeMap::<u64, (Duration, i64)>::new();
        for row in self.rows().filter(|row| row.pool.load(SeqCst) != 0) {
            let latest = pools.entry(row.pool.load(SeqCst)).or_default();
            *latest = (row.heartbeat.get(), row.pool_pages.load(SeqCst)).max(*latest);
        }
        pools.values().map(|&(_, pages)| pages).sum()
    }

    /// The rows of the processes.
    pub(super) fn rows(&self) -> impl Iterator<Item = &Row> {
        self.used_rows().iter().filter(|row| row.identity().is_some())
    }

    /// A blank row for a process: the one that it had before an `exec`, or else the first that is
    /// vacant or whose process `is_gone`.
    pub(super) fn enter(&self, identity: Identity, is_gone: impl Fn(u32) -> bool) -> Option<&Row> {
        let take_if = |row: &Row, suitable: &dyn Fn(Option<u32>) -> bool| {
            let old = row.identity();
            suitable(old.map(Identity::process)) && row.replace(old, Some(identity))
        };
        let own = |row: &Row| take_if(row, &|process| process == Some(identity.process()));
        let free = |row: &Row| take_if(row, &|process| process.is_none_or(&is_gone));
        let index =
            self.used_rows().iter().position(own).or_else(|| self.rows.iter().position(free))?;
        self.rows[index].clear();
        self.rows_used.fetch_max(index as u32 + 1, SeqCst);
        Some(&self.rows[index])
    }
}
