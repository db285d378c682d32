//! A seeded simulation of one account, with processes that join, fork, stop and die.

use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use far_sys::addr::PAGE_SIZE;
use far_sys::processes::uptime;

use super::ledger::{HEARTBEAT, Identity, Ledger};
use super::survey::Survey;
use super::{Account, FLOOR, Membership, Rebalancer, Share};

const LIMIT: i64 = 16_384;
const HEADROOM: usize = 32;
const TICK: Duration = Duration::from_millis(5);

struct Process {
    identity: Identity,
    share: &'static Share,
    rebalancer: Rebalancer<'static>,
    private: usize,
    shared: &'static AtomicIsize,
    /// The pages that it misses in each tick.
    pace: usize,
    is_stopped: bool,
}

impl Process {
    fn resident(&self) -> usize {
        self.private + self.shared.load(SeqCst) as usize
    }

    /// Evicts what is over its allowance, the oldest first, and then takes the pages that it misses.
    fn run(&mut self, now: Duration) {
        if self.rebalancer.is_last_sharer(now) {
            let pages = self.shared.swap(0, SeqCst) as usize;
            self.share.take_back(pages);
            self.private += pages;
        }
        self.rebalancer.step(now, HEADROOM);
        self.share.reach_for(self.resident() + self.pace + HEADROOM);
        let arrivals = self.pace.min(FLOOR as usize);
        while let excess @ 1.. = (self.resident() + arrivals).saturating_sub(self.share.allowance())
        {
            let of_shared = excess.min(self.shared.load(SeqCst) as usize);
            self.shared.fetch_sub(of_shared as isize, SeqCst);
            self.private -= excess - of_shared;
        }
        self.private += arrivals;
        self.share.note_arrivals(arrivals);
        self.share.note_resident(self.resident());
    }
}

struct World {
    account: Account,
    processes: Vec<Process>,
    /// Those whose rows nobody has vacated yet.
    dead: Vec<Process>,
    now: Duration,
    rng: fastrand::Rng,
    last_id: u32,
}

impl World {
    fn new(seed: u64) -> Self {
        let account = Account(far_sys::segment::unnamed::<Ledger>().unwrap());
        account.0.asked.store(LIMIT, SeqCst);
        let (now, rng) = (Duration::from_secs(100), fastrand::Rng::with_seed(seed));
        Self { account, processes: Vec::new(), dead: Vec::new(), now, rng, last_id: 0 }
    }

    fn join(&mut self, pace: usize, family: u64, shared: usize) -> Membership {
        self.last_id += 1;
        let identity = Identity::new(self.last_id, self.now);
        let is_gone = |id| self.processes.iter().all(|it| it.identity.process() != id);
        let membership = Membership::enter(self.account, identity, family, is_gone);
        let counter = &*Box::leak(Box::new(AtomicIsize::new(shared as isize)));
        let share = &*Box::leak(Box::new(Share::new(membership, shared, counter)));
        let rebalancer = Rebalancer::new(share);
        let (private, is_stopped) = (0, false);
        self.processes.push(Process {
            identity,
            share,
            rebalancer,
            private,
            shared: counter,
            pace,
            is_stopped,
        });
        membership
    }

    fn fork(&mut self, index: usize) {
        let parent = &mut self.processes[index];
        parent.share.lend(parent.private, self.now);
        parent.shared.fetch_add(std::mem::take(&mut parent.private) as isize, SeqCst);
        parent.share.note_resident(parent.resident());
        let (pace, pages) = (parent.pace, parent.resident());
        let family = parent.share.membership().row.family.load(SeqCst);
        self.join(pace, family, pages).note_fork_done();
    }

    /// The RAM that shared pages take. Relatives evict theirs in the same order.
    fn shared(&self) -> i64 {
        let mut families = std::collections::BTreeMap::<u64, i64>::new();
        for process in &self.processes {
            let most =
                families.entry(process.share.membership().row.family.load(SeqCst)).or_default();
            *most = (*most).max(process.shared.load(SeqCst) as i64);
        }
        families.values().sum()
    }

    fn taken(&self) -> i64 {
        self.shared() + self.processes.iter().map(|it| it.private as i64).sum::<i64>()
    }

    /// The accountant's work, and then a turn for most of those that run, in any order.
    fn tick(&mut self) {
        self.now += TICK;
        for process in self.dead.drain(..) {
            process.share.membership().row.vacate(process.identity);
        }
        let ledger = self.account.0;
        ledger.ungranted.store(self.shared() - ledger.newly_shared.load(SeqCst), SeqCst);
        self.rng.shuffle(&mut self.processes);
        for process in self.processes.iter_mut().filter(|it| !it.is_stopped) {
            (self.rng.u8(..8) > 0).then(|| process.run(self.now));
        }
    }

    fn settle(&mut self) {
        (0..60 * HEARTBEAT.as_millis() / TICK.as_millis()).for_each(|_| self.tick());
    }

    fn upset(&mut self) {
        let (pace, family) = ([0, 0, 8, 200][self.rng.usize(..4)], self.rng.u64(..));
        let index = self.rng.usize(..self.processes.len().max(1));
        match self.rng.u8(..6) {
            _ if self.processes.is_empty() => _ = self.join(pace, family, 0),
            0 if self.processes.len() < 8 => _ = self.join(pace, family, 0),
            1 if self.processes.len() < 8 && !self.processes[index].is_stopped => self.fork(index),
            2 => self.dead.push(self.processes.swap_remove(index)),
            3 => self.processes[index].is_stopped ^= true,
            _ => self.processes[index].pace = pace,
        }
    }
}

#[test]
fn the_limit_holds_and_room_goes_to_those_that_miss() {
    let seeds = std::env::var("SEEDS").map_or(200, |text| text.parse().unwrap());
    for seed in 0..seeds {
        let mut world = World::new(seed);
        for _ in 0..600 {
            (world.rng.u8(..12) == 0).then(|| world.upset());
            world.tick();
            // Only the least grant of a newcomer is taken without asking.
            let allowed = LIMIT - world.account.margin() + FLOOR * world.processes.len() as i64;
            assert!(world.taken() <= allowed, "seed {seed}: {} pages", world.taken());
        }
        world.processes.iter_mut().for_each(|it| (it.pace, it.is_stopped) = (0, false));
        world.join(200, 0, 0);
        world.settle();
        let newcomer = world.processes.iter().find(|it| it.pace > 0).unwrap().private as i64;
        assert!(world.taken() <= LIMIT - world.account.margin(), "seed {seed}: {}", world.taken());
        assert!(
            newcomer > LIMIT / 4 * 3,
            "seed {seed}: the only busy process has {newcomer} pages"
        );
    }
}

#[test]
fn a_child_that_never_appears_is_forgotten_although_forks_go_on() {
    let mut world = World::new(0);
    world.join(0, 0, 0).note_fork(world.now);
    let fork_each_second = |_| {
        world.now += Duration::from_secs(1);
        world.fork(0);
        world.account.0.are_forks_done(world.now)
    };
    assert_eq!([(); 4].map(fork_each_second), [false, false, true, true]);
}

#[test]
fn room_is_divided_as_the_misses_are() {
    let mut world = World::new(0);
    [50, 150].into_iter().for_each(|pace| _ = world.join(pace, pace as u64, 0));
    world.settle();
    world.processes.sort_by_key(|it| it.pace);
    let ratio = world.processes[1].private as f64 / world.processes[0].private as f64;
    assert!((2.3..3.5).contains(&ratio), "{ratio}");
}

#[test]
fn a_wait_for_room_gets_all_of_it_however_slowly_pages_leave() {
    let mut world = World::new(0);
    let Membership { account, row, .. } = world.join(200, 0, 0);
    world.settle();
    row.heartbeat.set(uptime());
    account.make_room_with(LIMIT / 2, || {
        account.let_room_fade(uptime());
        [&row.grant, &row.private].into_iter().for_each(|pages| _ = pages.fetch_sub(16, SeqCst));
        row.heartbeat.set(uptime());
    });
    assert!((LIMIT / 4..LIMIT / 2).contains(&row.occupied()), "{}", row.occupied());
}

#[test]
fn pages_that_are_being_unmapped_do_not_hide_what_cannot_be_paged() {
    const PAGES: usize = 1 << 17;
    let enter = |account, process| {
        let membership = Membership::enter(account, Identity::new(process, uptime()), 0, |_| false);
        membership.row.has_forked.store(1, SeqCst);
        membership
    };
    // With a relative, the survey reads proportional sizes too.
    for relative in [None, Some(std::os::unix::process::parent_id())] {
        let (account, mut survey) = (World::new(0).account, Survey::new(true));
        if let Some(process) = relative {
            enter(account, process);
        }
        let pages = std::hint::black_box(vec![1u8; PAGES * PAGE_SIZE]);
        let share =
            Share::new(enter(account, std::process::id()), PAGES, Box::leak(Box::default()));
        let mut measure = || survey.take(account, 0, 0).ungranted_at_most;
        let before = measure();
        share.note_unmapping(true);
        drop(pages);
        for _ in 0..20 {
            // Other tests in this process take memory and give it back meanwhile.
            assert!(measure() > before - PAGES as i64 / 2);
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}
