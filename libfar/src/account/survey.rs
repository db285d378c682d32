//! Measures what a job takes, by `/proc`.
//!
//! The resident size of a process is cheap to read, but counts a shared page for each who maps it.
//! The proportional size does not, but takes a walk of the page tables. So the second is read now and
//! then, and since then only growth is believed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use far_sys::processes::{self, Footprint, Origin};

use super::Account;
use super::ledger::{Identity, Row};

/// Each step of a survey takes at most one part in this many of a core.
const DUTY: u32 = 50;
/// The same while the job is short of room, and may be evicting shared pages to no purpose.
const URGENT_DUTY: u32 = 8;
/// A shared page is copied to be evicted, a batch at a time, and so are the tables that record that.
const COPIES_IN_FLIGHT: i64 = 96;
/// Less shared memory than this is not worth a walk of the page tables.
const LITTLE_SHARED: i64 = 256;

/// One process, as measured.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    pub process: u32,
    pub footprint: Footprint,
    pub may_share: bool,
    pub is_unmapping: bool,
    /// Its far pages in RAM, as its row has them.
    pub private: i64,
    pub shared: i64,
    pub held: i64,
    pub tier: i64,
}

impl Sample {
    pub(super) fn unpaged(&self) -> i64 {
        self.footprint.total() - self.private - self.shared
    }

    /// Leaves out the pages that a call has unmapped and the row still counts. Otherwise the rest of
    /// the process would seem that much smaller than `before`, and the difference would be granted.
    fn discount_unmapped(&mut self, before: &Self) {
        let gone = (before.unpaged() - self.unpaged()).max(0);
        let of_private = gone.min(self.private.max(0));
        self.private -= of_private;
        self.shared -= (gone - of_private).min(self.shared);
    }
}

/// The job, as measured.
pub(super) struct Totals {
    /// What it takes apart from its private far pages: at most, and by the best guess.
    pub ungranted_at_most: i64,
    pub ungranted: i64,
    /// Its private far pages in RAM, and the shared ones by the best guess.
    pub private: i64,
    pub shared: i64,
    /// How much what cannot be paged has grown since the last time, in the processes of that time.
    pub growth: i64,
    /// Whether the guess is good. Shared far pages that have gone are seen only now and then.
    pub is_current: bool,
}

/// The last reading of proportional sizes.
#[derive(Default)]
struct Baseline {
    ungranted: i64,
    newly_shared: i64,
    unpaged: BTreeMap<u32, i64>,
}

/// Work that is done as often as its cost allows.
#[derive(Default)]
struct DutyCycle {
    began: Duration,
    cost: Duration,
}

impl DutyCycle {
    fn run_if_due(&mut self, duty: u32, work: impl FnOnce()) {
        const SHORTEST_REST: Duration = Duration::from_millis(8);
        let now = processes::uptime();
        if now >= self.began + SHORTEST_REST.max(self.cost * duty) {
            let before = processes::thread_time();
            work();
            *self = Self { began: now, cost: processes::thread_time() - before };
        }
    }
}

#[derive(Default)]
pub(super) struct Survey {
    /// A store in shared memory is no part of the job, and cannot be told from what is.
    ignores_shared_memory: bool,
    pub samples: Vec<Sample>,
    /// The members whose process ids are known not to have passed to others.
    verified: BTreeSet<Identity>,
    /// Descendants that have no row, and whether each has memory of its own for sure.
    non_members: BTreeMap<u32, bool>,
    /// The most that each process has had lately and that cannot be paged.
    highs: BTreeMap<u32, i64>,
    baseline: Baseline,
    /// What reading the resident sizes has cost lately.
    cost: Duration,
    search: DutyCycle,
    apportioning: DutyCycle,
}

impl Survey {
    pub(super) fn new(counts_shared_memory: bool) -> Self {
        Self { ignores_shared_memory: !counts_shared_memory, ..Self::default() }
    }

    /// The least time between two measurements.
    pub(super) fn rest(&self) -> Duration {
        self.cost * DUTY
    }

    /// Measures the job, and vacates the rows of the dead. Shared pages are looked for only if it
    /// seems to take more than `noteworthy`.
    pub(super) fn take(&mut self, account: Account, newly_shared: i64, noteworthy: i64) -> Totals {
        let Self { samples, verified, non_members, highs, baseline, search, apportioning, .. } =
            self;
        search.run_if_due(DUTY, || {
            *verified = verify(account, verified);
            *non_members = find_non_members(verified, non_members);
        });
        let is_forking = !account.0.are_forks_done(processes::uptime());
        let began = processes::thread_time();
        let earlier = std::mem::take(samples);
        samples.extend(account.0.rows().filter_map(measure_member));
        for (&process, _) in non_members.iter().filter(|&(_, &is_sure)| is_sure) {
            if samples.iter().all(|sample| sample.process != process)
                && let Ok(Some(footprint)) = Footprint::of(process)
            {
                samples.push(Sample { process, footprint, may_share: true, ..Sample::default() });
            }
        }
        self.cost = (3 * self.cost + processes::thread_time() - began) / 4;
        if self.ignores_shared_memory {
            samples.iter_mut().for_each(|sample| sample.footprint.shared = 0);
        }
        for sample in samples.iter_mut().filter(|it| it.is_unmapping) {
            if let Some(before) = earlier.iter().find(|it| it.process == sample.process) {
                sample.discount_unmapped(before);
            }
        }
        let sum = |figure: fn(&Sample) -> i64| samples.iter().map(figure).sum::<i64>();
        let (private, tier) = (sum(|it| it.private), account.0.tiers());
        let unshared = sum(|it| it.footprint.total()) - private;
        let shared = samples.iter().map(|it| it.shared).max().unwrap_or(0);
        let mut is_current = shared == 0;
        let mut renew = |is_shared: fn(&Sample) -> bool| {
            if let Some(renewed) = apportion(account, samples, newly_shared, is_shared) {
                (*baseline, is_current) = (renewed, true);
            }
        };
        if samples.iter().filter(|it| it.may_share).count() < 2 {
            renew(|_| false);
        } else if unshared + private > noteworthy {
            let duty = if shared > 0 && account.free() < 0 { URGENT_DUTY } else { DUTY };
            apportioning.run_if_due(duty, || renew(|it| it.may_share));
        }
        let sharers = samples.iter().filter(|it| it.shared > 0).count() as i64;
        // Pages that a fork has just taken out of a grant may still pass for private ones.
        let most = if is_forking { unshared + private } else { unshared };
        let estimate = |counts: fn(&Sample) -> bool| {
            let growth = |it: &Sample| match baseline.unpaged.get(&it.process) {
                Some(then) => it.unpaged() - then,
                None => it.unpaged() * i64::from(counts(it)),
            };
            let grown = samples.iter().map(|it| growth(it).max(0)).sum::<i64>();
            most.min(baseline.ungranted + grown + newly_shared - baseline.newly_shared)
        };
        Totals {
            ungranted_at_most: estimate(|_| true) + tier + sharers * COPIES_IN_FLIGHT,
            ungranted: estimate(|it| !it.may_share).min(unshared) + tier,
            private,
            shared,
            growth: renew_highs(highs, samples),
            is_current,
        }
    }
}

/// Returns the growth beyond the old ones.
fn renew_highs(highs: &mut BTreeMap<u32, i64>, samples: &[Sample]) -> i64 {
    /// A pager takes about this much as it starts, and the margin has room for that.
    const SLIGHT: i64 = 128;
    const DECAY: i64 = 16;
    let high = |it: &Sample| highs.get(&it.process).map_or(it.unpaged(), |high| high - DECAY);
    let growth = samples.iter().map(|it| (it.unpaged() - high(it) - SLIGHT).max(0)).sum();
    *highs = samples.iter().map(|it| (it.process, high(it).max(it.unpaged()))).collect();
    growth
}

/// The members whose processes began before they joined.
fn verify(account: Account, known: &BTreeSet<Identity>) -> BTreeSet<Identity> {
    let check = |row: &Row| {
        let identity = row.identity()?;
        let is_another = |origin: Origin| origin.began > identity.joined();
        if !known.contains(&identity) && Origin::of(identity.process()).is_some_and(is_another) {
            row.vacate(identity);
        }
        row.identity().filter(|&now| now == identity)
    };
    account.0.rows().filter_map(check).collect()
}

/// A child that has not called `exec` may be using its parent's memory. One of a member's would have
/// joined if it were not. Another's is counted if it lasts.
fn find_non_members(
    members: &BTreeSet<Identity>,
    known: &BTreeMap<u32, bool>,
) -> BTreeMap<u32, bool> {
    let members = BTreeSet::from_iter(members.iter().map(|it| it.process()));
    let (mut parents, mut found) = (Vec::from_iter(members.iter().copied()), BTreeMap::new());
    // An orphan is nobody's child, but is still the job's.
    let lasting = known.iter().filter(|&(&process, &is_sure)| {
        is_sure && !members.contains(&process) && !processes::is_gone(process)
    });
    found.extend(lasting);
    parents.extend(found.keys());
    while let Some(parent) = parents.pop() {
        for child in processes::children(parent) {
            if !members.contains(&child) && !found.contains_key(&child) {
                let has_lasted = known.contains_key(&child) && !members.contains(&parent);
                let is_sure = has_lasted || Origin::of(child).is_some_and(|it| it.has_executed);
                found.insert(child, is_sure);
                parents.push(child);
            }
        }
    }
    found
}

fn measure_member(row: &Row) -> Option<Sample> {
    let (identity, thread) = (row.identity()?, row.thread.load(SeqCst));
    let process = identity.process();
    let (footprint, Counted { private, shared, is_unmapping }) =
        beside_row(row, || Footprint::of(process).ok())?;
    let Some(footprint) = footprint else {
        row.vacate(identity);
        return None;
    };
    // A program that ignores the preload library may have taken the place of one that paged. One
    // that is merely ending has lost its threads too, but still has its pages.
    let has_lost_pages = footprint.anonymous < private + shared;
    if thread != 0
        && (has_lost_pages || !row.is_running(processes::uptime()))
        && processes::is_gone(thread)
    {
        row.clear();
        return measure_member(row);
    }
    let [held, tier] = [&row.held, &row.tier].map(|pages| pages.load(SeqCst));
    let may_share = row.has_forked.load(SeqCst) != 0 || footprint.shared > LITTLE_SHARED;
    Some(Sample { process, footprint, may_share, is_unmapping, private, shared, held, tier })
}

/// The far pages in RAM that a row shows.
struct Counted {
    private: i64,
    shared: i64,
    /// Whether many of them may have gone already.
    is_unmapping: bool,
}

/// A reading, and what the row showed in the middle of it.
fn beside_row<T>(row: &Row, read: impl FnOnce() -> Option<T>) -> Option<(T, Counted)> {
    /// If more pages than this have left meanwhile, a whole call may have passed unseen.
    const MOST_EVICTED: i64 = 1024;
    let arrived = || row.private.load(SeqCst) - row.reserved.load(SeqCst).max(0);
    let figures = || [arrived(), row.shared.load(SeqCst)];
    let is_flagged = || row.is_unmapping.load(SeqCst) != 0;
    let (was_flagged, before, reading, after) = (is_flagged(), figures(), read()?, figures());
    let [private, shared] = [0, 1].map(|index| before[index].midpoint(after[index]));
    let is_unmapping = was_flagged || is_flagged() || before[0] - after[0] > MOST_EVICTED;
    Some((reading, Counted { private, shared, is_unmapping }))
}

/// Fails if a process that shares pages came, went or unmapped some meanwhile, since the parts would
/// not add up.
fn apportion(
    account: Account,
    samples: &[Sample],
    newly_shared: i64,
    is_shared: fn(&Sample) -> bool,
) -> Option<Baseline> {
    let forks = account.0.forks.load(SeqCst);
    let is_settled = account.0.are_forks_done(processes::uptime())
        && account.0.rows().filter(|row| row.shared.load(SeqCst) > 0).count()
            == samples.iter().filter(|sample| sample.shared > 0).count();
    let part = |sample: &Sample| {
        let whole = sample.footprint.total() - sample.private;
        if !is_shared(sample) {
            return Some(whole);
        }
        let is_its_row =
            |row: &&Row| row.identity().is_some_and(|it| it.process() == sample.process);
        let (row, vacant) = (account.0.rows().find(is_its_row), Row::default());
        match beside_row(row.unwrap_or(&vacant), || sample.footprint.proportional(sample.process)) {
            Some((_, Counted { is_unmapping: true, .. })) => None,
            Some((footprint, Counted { private, .. })) => Some(footprint.total() - private),
            // It is another user's.
            None if matches!(Footprint::of(sample.process), Ok(Some(_))) => Some(whole),
            None => (sample.shared == 0).then_some(0),
        }
    };
    let parts = samples.iter().map(part).sum::<Option<i64>>()?;
    // A page that one holder gave up between two readings may have been counted by half.
    let shared_now = account.0.rows().map(|row| row.shared.load(SeqCst)).sum::<i64>();
    let given_up = samples.iter().map(|it| it.shared).sum::<i64>() - shared_now;
    let unpaged = samples.iter().map(|it| (it.process, it.unpaged())).collect();
    let is_steady = account.0.forks.load(SeqCst) == forks
        && account.0.newly_shared.load(SeqCst) == newly_shared;
    let ungranted = parts + given_up.max(0) / 2;
    (is_settled && is_steady).then_some(Baseline { ungranted, newly_shared, unpaged })
}
