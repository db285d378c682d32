//! The program's address space, as far as it is ours to page.
//!
//! The kernel carries out each mapping call itself, under a range lock, and we then make our records
//! agree with what it did. So a call needs no emulation. Calls that bypass libc are reported by the kernel
//! afterwards.

mod address_hints;
mod adoption;
mod advice;
mod areas;
mod events;
mod explicit;
mod fork;
mod locking;
mod mapping;
mod objects;
mod placement;
pub mod region;
mod remap;
mod seccomp;
mod vacancies;

use std::ops::RangeInclusive;

use areas::{Area, Areas};
use far_config::{Bytes, Config, DEFAULT_MIN_SIZE};
use far_sys::addr::{PAGE_SIZE, Run};
use far_sys::mm::{self, Hint};
use far_sys::uffd::PRIVILEGE_FIX;
use far_sys::{diag, raw, zones};
pub use fork::Fork;
pub use mapping::MapRequest;
use nix::errno::Errno;
pub use objects::Allocation;
use region::Zone;
pub use remap::RemapRequest;

use crate::account::{Account, Membership};
use crate::pager::{Pager, RangeLock, StartError, interception, shadow};
use crate::stats::Stats;

/// The state that only the thread in the critical section may touch.
pub struct Space {
    config: &'static Config,
    stats: &'static Stats,
    membership: Membership,
    /// Whether someone has told the user what there is to say about this machine.
    notices_given: bool,
    /// Whose it is. A child of `vfork` shares it, but not the runtime's threads.
    process: u32,
    state: State,
    areas: Areas,
    placement: placement::Placement,
    address_hints: address_hints::AddressHints,
    arenas: Zone,
    objects: objects::Objects,
    /// After `mlockall(MCL_FUTURE)`, nothing new could be evicted.
    locking_future: bool,
    /// How far the program's own `sbrk` calls have moved the break.
    break_growth: usize,
    /// Whether a freed object may have advice on it, which its next owner must not inherit.
    advised: bool,
}

#[derive(Clone, Copy)]
enum State {
    /// No thread is started until something is far.
    Dormant,
    Paging(&'static Pager, Bytes),
    /// There will be no pager, and the user has been told.
    Local,
}

impl Space {
    /// An address space with nothing far in it.
    pub fn new(
        config: &'static Config,
        stats: &'static Stats,
        membership: Membership,
        notices_given: bool,
    ) -> Self {
        Self {
            config,
            stats,
            membership,
            notices_given,
            process: raw::process_id(),
            state: State::Dormant,
            areas: Areas::default(),
            placement: placement::Placement::new(),
            address_hints: Default::default(),
            arenas: Zone::new(region::SMALL_OBJECTS),
            objects: objects::Objects::new(),
            locking_future: false,
            break_growth: 0,
            advised: false,
        }
    }

    /// The pager, if it has started.
    pub fn pager(&self) -> Option<&'static Pager> {
        if let State::Paging(pager, _) = self.state { Some(pager) } else { None }
    }

    /// Whether the caller is in the process that this is of, as far as a seccomp filter lets it tell.
    pub fn is_own_process(&self) -> bool {
        [0, self.process].contains(&raw::process_id())
    }

    /// Whether nothing is far yet, but something may be later.
    pub fn is_dormant(&self) -> bool {
        matches!(self.state, State::Dormant)
    }

    /// The pager for a new far allocation, which is started if need be.
    pub fn start(&mut self) -> Option<&'static Pager> {
        if self.locking_future || interception::has_lapsed() {
            return None;
        }
        if let State::Dormant = self.state
            && self.is_own_process()
            && !interception::must_wait()
            && let Err(error) = self.try_start()
        {
            diag::warn(format_args!("all memory stays local: {error}"));
            self.state = State::Local;
        }
        self.pager()
    }

    /// The pager, or why it cannot start.
    pub fn try_start(&mut self) -> Result<&'static Pager, StartError> {
        if let Some(pager) = self.pager() {
            return Ok(pager);
        }
        self.check_seccomp()?;
        let budget = self.membership.account.largest_budget(self.config);
        let pager = Pager::start(self.config, budget, self.stats)?;
        pager.join(self.membership, self.config);
        self.state = State::Paging(pager, budget);
        if !self.notices_given {
            notices(pager.user_mode_only() && !self.config.quiet, pager.caveat())
                .for_each(diag::warn);
        }
        Ok(pager)
    }

    /// Whether any of `run` is far.
    pub fn is_far(&self, run: Run) -> bool {
        !self.areas.far_within(run).is_empty()
    }

    /// The job's account.
    pub fn account(&self) -> Account {
        self.membership.account
    }

    /// A range lock on `run`, if any of it is far.
    fn lock_range(&self, run: Run) -> Option<RangeLock<'static>> {
        self.pager().filter(|_| self.is_far(run)).map(|pager| pager.lock_range(run))
    }

    /// Starts paging a private anonymous mapping. If the kernel will not, it stays local.
    fn page(&mut self, pager: &'static Pager, run: Run, area: Area) -> Result<(), Errno> {
        /// Metadata takes under 1/128 of the memory that it describes, and a little to begin with.
        const RESERVE_PAGES: RangeInclusive<usize> =
            Bytes(4 << 20).pages()..=Bytes(256 << 20).pages();
        let wanted = RESERVE_PAGES.start() + (self.areas.far_pages() + run.len()) / 128;
        let _ = zones::keep_in_reserve(wanted.min(*RESERVE_PAGES.end()));
        pager.register(run)?;
        pager.note_mapped(run);
        self.areas.set(run, Some(Area { far: true, ..area }));
        Ok(())
    }

    /// The kernel has mapped something at `run`.
    fn occupy(&mut self, run: Run, area: Option<Area>) {
        shadow::yield_to(run);
        self.placement.zone.vacancies.remove(run);
        self.areas.set(run, area);
    }

    /// Keeps KSM off far memory, after the program has let it in everywhere.
    pub fn keep_unmerged(&self) {
        self.pager().map(|pager| pager.hint(self.areas.far_within(Run::ALL), Hint::Unmergeable));
    }

    /// Maps and pages fresh blocks at the end of a zone.
    fn grow(&mut self, zone: fn(&mut Self) -> &mut Zone, pages: usize) -> Option<Run> {
        let pager = self.start()?;
        let blocks = zone(self).next_blocks(pages)?;
        // Addresses that something else has taken are not tried again.
        let give_back = |&errno: &Errno| {
            if errno != Errno::EEXIST {
                zone(self).take_back(blocks);
            }
        };
        mm::map_vacant(blocks).inspect_err(give_back).ok()?;
        let _ = self.page(pager, blocks, Area::FAR);
        Some(blocks)
    }

    /// A new arena of at least `bytes` for the allocator of small objects.
    pub fn arena(&mut self, bytes: usize) -> Option<Run> {
        self.grow(|space| &mut space.arenas, bytes.div_ceil(PAGE_SIZE))
    }

    /// Whether a new mapping is worth paging, when small ones take `local_bytes` already.
    fn deserves_paging(&self, bytes: usize, local_bytes: usize) -> bool {
        /// Smaller mappings tend to come and go, which is dearer for far ones. So they have an
        /// allowance of their own, on top of the others'.
        const TINY: usize = 64 << 10;
        let allowed = self.membership.account.modest_size().0 * if bytes < TINY { 2 } else { 1 };
        bytes as u64 >= self.config.min_size.0
            || (1..DEFAULT_MIN_SIZE.0).contains(&(bytes as u64)) && local_bytes as u64 > allowed
    }

    /// Brings in the far pages of these runs.
    pub fn bring_in(&self, runs: impl IntoIterator<Item = Run>, write: bool) {
        let Some(pager) = self.pager() else { return };
        let mut far: Vec<_> = runs.into_iter().flat_map(|run| self.areas.far_within(run)).collect();
        far.retain(|run| !run.pages().all(|page| pager.is_ready(page, write)));
        if !far.is_empty() {
            pager.bring_in(far, write);
        }
    }

    /// Keeps the far pages of `run` in RAM, and writable, for as long as they are mapped.
    pub fn pin(&self, run: Run) {
        if let Some(lock) = self.lock_range(run) {
            self.areas.far_within(run).into_iter().for_each(|part| lock.pin(part));
        }
        self.bring_in([run], true);
    }
}

/// What a user should hear once about how their job will be paged.
pub fn notices(user_mode_only: bool, caveat: Option<String>) -> impl Iterator<Item = String> {
    let limited = || {
        format!(
            "this user gets only user-mode page faults, so far has to intercept system calls; \
             `sudo far setup` or `{PRIVILEGE_FIX}` lifts that, and --quiet hides this notice"
        )
    };
    user_mode_only.then(limited).into_iter().chain(caveat)
}
