//! The share of the account that one pager holds.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicIsize};
use std::time::Duration;

use far_config::Bytes;
use far_store::{TierPool, Usage};

use super::division::{Standing, Verdict, divide};
use super::ledger::{HEARTBEAT, Row};
use super::{FLOOR, Membership, to_bytes};

/// Misses are forgotten over about this long.
const MEMORY_OF_MISSES: Duration = Duration::from_secs(1);

/// What the fault path sees of the account. Nothing here waits.
pub struct Share {
    membership: Membership,
    /// The row's grant, but for a raise that has yet to be confirmed.
    grant: AtomicI64,
    ceiling: AtomicI64,
    /// The far pages in RAM that a fork has shared, and how many of them may stay.
    shared: &'static AtomicIsize,
    most_shared: AtomicI64,
    /// Since the last rebalancing: the pages that came in, and whether room was refused.
    arrivals: AtomicI64,
    was_refused: AtomicBool,
}

impl Share {
    /// The share of a pager that has so many far pages `resident`, the `shared` ones included.
    pub fn new(membership: Membership, resident: usize, shared: &'static AtomicIsize) -> Self {
        let share = Self {
            membership,
            grant: AtomicI64::new(0),
            ceiling: AtomicI64::new(i64::MAX),
            shared,
            most_shared: AtomicI64::new(i64::MAX),
            arrivals: AtomicI64::new(0),
            was_refused: AtomicBool::new(false),
        };
        share.row().grant.store(0, SeqCst);
        share.note_resident(resident);
        share.adjust(FLOOR.max(share.row().private.load(SeqCst)));
        share
    }

    /// Its process's place in the account.
    pub fn membership(&self) -> Membership {
        self.membership
    }

    fn row(&self) -> &'static Row {
        self.membership.row
    }

    fn shared(&self) -> i64 {
        self.shared.load(SeqCst).max(0) as i64
    }

    /// Changes the grant, whether or not there is room.
    fn adjust(&self, pages: i64) {
        self.grant.fetch_add(pages, SeqCst);
        self.row().grant.fetch_add(pages, SeqCst);
    }

    /// How many far pages the process may have in RAM.
    #[inline]
    pub fn allowance(&self) -> usize {
        let kept = self.shared().min(self.most_shared.load(SeqCst));
        (self.grant.load(SeqCst).max(FLOOR) + kept) as usize
    }

    /// What is taken beyond the need of the moment, so that the account is seldom looked at.
    fn step(&self) -> i64 {
        (self.grant.load(SeqCst) / 32).clamp(32, 2048)
    }

    /// Raises the allowance towards `pages`, as far as the account has room.
    #[inline]
    pub fn reach_for(&self, pages: usize) {
        if let Some(missing @ 1..) = pages.checked_sub(self.allowance()) {
            self.raise(missing as i64);
        }
    }

    fn raise(&self, missing: i64) {
        let allowed = self.ceiling.load(SeqCst).saturating_sub(self.grant.load(SeqCst));
        let asked = (missing + self.step()).min(allowed).max(0);
        let mut granted = 0;
        if asked > 0 {
            // Of two who ask at once, at least one sees what the other has asked for.
            self.row().grant.fetch_add(asked, SeqCst);
            granted = (asked + self.membership.account.free()).clamp(0, asked);
            self.row().grant.fetch_sub(asked - granted, SeqCst);
            self.grant.fetch_add(granted, SeqCst);
        }
        if granted < missing {
            self.ceiling.store(0, SeqCst);
            self.was_refused.store(true, Relaxed);
        }
    }

    /// Shows the others how many far pages are in RAM, or about to be.
    #[inline]
    pub fn note_resident(&self, pages: usize) {
        let shared = self.shared();
        self.row().private.store(pages as i64 - shared, Relaxed);
        self.row().shared.store(shared, Relaxed);
    }

    /// Shows the others a `thread` that lasts as long as the pager does.
    pub fn note_thread(&self, thread: u32) {
        self.row().thread.store(thread, SeqCst);
    }

    /// Shows the others how many far pages are `held` in RAM, and what the store takes.
    pub fn note_usage(&self, held: usize, usage: Usage) {
        let row = self.row();
        row.held.store(held as i64, SeqCst);
        row.tier.store(Bytes(usage.tier_bytes).pages() as i64, SeqCst);
        if let Some(TierPool { id, pages }) = usage.tier_pool {
            row.pool_pages.store(pages as i64, SeqCst);
            row.pool.store(id, SeqCst);
        }
        row.files.store(Bytes(usage.file_bytes).pages() as i64, SeqCst);
        row.stored.store((usage.tier_pages + usage.file_pages) as i64, SeqCst);
    }

    /// Shows the others that so many more, or fewer, of the resident pages have yet to arrive.
    #[inline]
    pub fn note_reserved(&self, pages: i64) {
        self.row().reserved.fetch_add(pages, Relaxed);
    }

    /// Shows the others whether pages are leaving RAM ahead of the count.
    pub fn note_unmapping(&self, is_unmapping: bool) {
        self.row().is_unmapping.store(is_unmapping.into(), SeqCst);
    }

    /// Counts pages that have come into RAM.
    #[inline]
    pub fn note_arrivals(&self, pages: usize) {
        self.arrivals.fetch_add(pages as i64, Relaxed);
    }

    /// A fork is about to share the pages that are shared already, and so many more.
    pub fn lend(&self, pages: usize, now: Duration) {
        self.membership.note_fork(now);
        self.membership.account.0.newly_shared.fetch_add(pages as i64, SeqCst);
        self.most_shared.store(i64::MAX, SeqCst);
        self.adjust(-(pages as i64).min(self.grant.load(SeqCst) - FLOOR));
    }

    /// So many shared pages are about to be this process's own again.
    pub fn take_back(&self, pages: usize) {
        self.adjust(pages as i64);
        self.membership.account.0.newly_shared.fetch_sub(pages as i64, SeqCst);
    }

    /// The most that the store's compressed tier should take. One that is the `only_store` gets all
    /// but a sixteenth of the job's limit. Another gets as much as the far pages in RAM do.
    pub fn tier_limit(&self, only_store: bool) -> Bytes {
        let (account, grant) = (self.membership.account, self.grant.load(SeqCst));
        if !only_store {
            // Its growth is counted only afterwards, so it takes no more at a time than is spare.
            let spare = account.free().max(0) / 2 + account.margin() / 8;
            return to_bytes(grant.min(self.row().tier.load(SeqCst) + spare));
        }
        to_bytes(self.row().tier.load(SeqCst) + account.room() - account.limit_in_pages() / 16)
    }
}

/// The thread that keeps a share fair.
pub struct Rebalancer<'a> {
    share: &'a Share,
    last_time: Duration,
    others: Vec<Standing>,
}

fn standing(row: &Row) -> Standing {
    let [grant, shared, misses, demand] =
        [&row.grant, &row.shared, &row.misses, &row.demand].map(|figure| figure.load(SeqCst));
    Standing { grant, floor: row.floor(), shared, misses, demand }
}

impl<'a> Rebalancer<'a> {
    /// How long it may rest if nothing changes.
    pub const LONGEST_REST: Duration = HEARTBEAT;

    /// One for `share`.
    pub fn new(share: &'a Share) -> Self {
        Self { share, last_time: Duration::ZERO, others: Vec::new() }
    }

    /// Whether the shared pages can be [taken back](Share::take_back).
    pub fn is_last_sharer(&self, now: Duration) -> bool {
        self.share.membership.is_last_sharer(now)
    }

    /// Gives back what is unused or owed. `headroom` is what the pager likes to keep free.
    pub fn step(&mut self, now: Duration, headroom: usize) {
        let (share, row, account) = (self.share, self.share.row(), self.share.membership.account);
        self.note_demand(now);
        let grant = share.grant.load(SeqCst);
        let needed = row.private.load(SeqCst) + 2 * headroom as i64 + share.step();
        share.adjust(grant.min(needed).max(row.floor()) - grant);
        // The accountant may have cleared the row, in the belief that this pager was gone.
        row.grant.store(share.grant.load(SeqCst), SeqCst);

        let mut room = account.room();
        self.others.clear();
        for other in account.0.rows().filter(|other| !std::ptr::eq(*other, row)) {
            match other.is_running(now) {
                true => self.others.push(standing(other)),
                false => room -= other.occupied(),
            }
        }
        let own = standing(row);
        let Verdict { surrender, ceiling } = divide(room, own, &self.others);
        let of_grant = surrender.min(own.grant - own.floor).max(0);
        share.adjust(-of_grant);
        let most_shared = match surrender - of_grant {
            0 => i64::MAX,
            of_shared => (own.shared - of_shared).max(0),
        };
        share.most_shared.store(most_shared, SeqCst);
        share.ceiling.store(if surrender > 0 { 0 } else { ceiling }, SeqCst);
    }

    fn note_demand(&mut self, now: Duration) {
        let (share, row) = (self.share, self.share.row());
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last_time, now));
        let (arrivals, misses) = (share.arrivals.swap(0, Relaxed), row.misses.load(SeqCst));
        let kept = MEMORY_OF_MISSES.div_duration_f64(MEMORY_OF_MISSES + elapsed);
        row.misses.store((misses as f64 * kept) as i64 + arrivals, SeqCst);
        let refused = share.was_refused.swap(false, Relaxed);
        let demand = if refused { 2 * arrivals + share.step() } else { 0 };
        row.demand.store(demand.max(row.demand.load(SeqCst) / 2), SeqCst);
        row.heartbeat.set(now);
    }
}
