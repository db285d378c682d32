//! Each predictor beyond short strides, seeing only what it would of a running program.

use PolicyName::*;
use far_sys::addr::PageNo;
use fastrand::Rng;

use super::*;

const PAGES: usize = 8192;

fn page(index: usize) -> PageNo {
    PageNo((1 << 20) + 77 + index)
}

fn read(index: usize) -> Access {
    Access::new(page(index), false)
}

fn simulator() -> Simulator {
    Simulator::new(PAGES / 2, Sight::Faults)
}

/// Writes every page in order, and then makes `accesses`.
fn run_on(memory: Simulator, name: PolicyName, accesses: impl Iterator<Item = Access>) -> Tally {
    let fill = (0..PAGES).map(|index| Access::new(page(index), true));
    memory.replay(crate::named(name), &Vec::from_iter(fill.chain(accesses))).unwrap()
}

fn run(name: PolicyName, pages: &[usize]) -> Tally {
    run_on(simulator(), name, pages.iter().copied().map(read))
}

fn faults(tally: Tally) -> u64 {
    tally.remote_faults + tally.local_faults
}

fn shuffled(rng: &mut Rng) -> Vec<usize> {
    let mut order = Vec::from_iter(0..PAGES);
    rng.shuffle(&mut order);
    order
}

#[test]
fn a_stride_of_many_pages_is_followed() {
    let mut rng = Rng::with_seed(1);
    let pages = Vec::from_iter((0..140).flat_map(|_| (rng.usize(..70)..PAGES).step_by(70)));
    let (with, without) = (run(Marb, &pages), run(MarbNoStride, &pages));
    assert!(faults(with) < faults(without) / 3, "{with:?} {without:?}");
}

#[test]
fn the_runs_of_a_nested_loop_make_one_stream() {
    for (row, width) in [(100, 1), (150, 1), (90, 10), (200, 25)] {
        let tile = |left| (left..PAGES).step_by(row).flat_map(|at| at..PAGES.min(at + width));
        let pages = Vec::from_iter((0..3 * row).step_by(width).flat_map(|at| tile(at % row)));
        let (with, without) = (run(Marb, &pages), run(MarbNoNested, &pages));
        // A wide run costs a miss a page to measure, which so few rows repay only in pages fetched.
        let cost = |tally: Tally| if width > 16 { tally.pages_in } else { faults(tally) };
        assert!(cost(with) < cost(without), "{row} {width} {with:?} {without:?}");
        assert!(with.quality().coverage > 0.8, "{row} {width} {with:?}");
    }
}

#[test]
fn many_slow_streams_are_each_fed() {
    for (streams, backwards) in [(60, true), (128, false)] {
        let (mut rng, each, mut done) = (Rng::with_seed(2), PAGES / streams, vec![0; streams]);
        let pages = Vec::from_iter((0..4 * 16 * PAGES).map(|_| {
            let stream = rng.usize(..streams);
            done[stream] += 1;
            let at = stream * each + done[stream] / 16 % each;
            if backwards { PAGES - 1 - at } else { at }
        }));
        let tally = run(Marb, &pages);
        assert!(faults(tally) < tally.pages_in / 5, "{streams} {tally:?}");
        assert!(tally.quality().accuracy > 0.9, "{streams} {tally:?}");
    }
}

#[test]
fn short_runs_are_fetched_to_their_end_and_no_further() {
    let mut rng = Rng::with_seed(3);
    let starts = std::iter::repeat_with(|| rng.usize(..PAGES - 24));
    let tally = run(Marb, &Vec::from_iter(starts.flat_map(|at| at..at + 24).take(6 * PAGES)));
    assert!(tally.quality().coverage > 0.7 && tally.quality().accuracy > 0.85, "{tally:?}");
}

#[test]
fn a_sweep_with_gaps_is_fetched_only_while_that_pays() {
    let mut rng = Rng::with_seed(4);
    let mut sweep = |percent| {
        let pages = (0..4 * PAGES).filter(|_| rng.usize(..100) < percent);
        run(Marb, &Vec::from_iter(pages.map(|at| at % PAGES)))
    };
    let (dense, sparse) = (sweep(50), sweep(5));
    assert!(dense.quality().coverage > 0.9, "{dense:?}");
    assert!(sparse.prefetched < sparse.remote_faults / 2, "{sparse:?}");
}

#[test]
fn an_order_that_repeats_is_replayed_and_partly_kept() {
    let pages = shuffled(&mut Rng::with_seed(5)).repeat(8);
    let (with, without) = (run(Marb, &pages), run(MarbNoTemporal, &pages));
    assert!(faults(with) < faults(without) / 3, "{with:?} {without:?}");
    assert!(with.pages_in < pages.len() as u64 * 3 / 4, "{with:?}");
}

#[test]
fn an_order_may_change_between_passes() {
    let mut rng = Rng::with_seed(6);
    let (mut order, mut pages) = (shuffled(&mut rng), Vec::new());
    for _ in 0..8 {
        pages.extend(
            order.iter().map(|&at| if rng.u8(..30) == 0 { rng.usize(..PAGES) } else { at }),
        );
        (0..PAGES / 60).for_each(|_| order.swap(rng.usize(..PAGES), rng.usize(..PAGES)));
    }
    let tally = run(Marb, &pages);
    assert!(tally.quality().coverage > 0.65 && tally.quality().accuracy > 0.8, "{tally:?}");
}

#[test]
fn each_thread_has_an_order_of_its_own() {
    let mut rng = Rng::with_seed(7);
    let (order, mut done) = (shuffled(&mut rng), [0; 4]);
    let accesses = (0..8 * PAGES).map(|_| {
        let thread = rng.usize(..4).max(rng.usize(..4)).max(rng.usize(..2));
        done[thread] += 1;
        Access { thread: thread as u8, ..read(order[(4 * done[thread] + thread) % PAGES]) }
    });
    let tally = run_on(simulator(), Marb, accesses);
    assert!(tally.quality().coverage > 0.6 && tally.quality().accuracy > 0.85, "{tally:?}");
}

#[test]
fn pointers_in_a_swept_array_are_followed_if_the_program_does() {
    const ARRAY: usize = 128;
    let sweep = |name, follows: bool| {
        let (mut rng, mut memory, mut pages) = (Rng::with_seed(8), simulator(), Vec::new());
        // This much else sends the array to the store.
        pages.extend((0..PAGES).map(|_| rng.usize(ARRAY..PAGES)));
        for at in 0..ARRAY {
            let targets = Vec::from_iter((0..256).map(|_| rng.usize(ARRAY..PAGES)));
            let record = |&target: &usize| [7, page(target).address() as u64 + 40 + (0xfff9 << 48)];
            memory.contents.insert(page(at), targets.iter().flat_map(record).collect());
            pages.push(at);
            pages.extend(
                targets.iter().map(|&to| if follows { to } else { rng.usize(ARRAY..PAGES) }),
            );
        }
        run_on(memory, name, pages.into_iter().map(read))
    };
    let (with, without) = (sweep(Marb, true), sweep(MarbNoIndirect, true));
    assert!(faults(with) < faults(without) / 2, "{with:?} {without:?}");
    assert!(with.quality().accuracy > 0.9, "{with:?}");
    assert!(
        with.pages_in < without.pages_in * 3 / 4,
        "it keeps what it will need: {with:?} {without:?}"
    );
    assert!(sweep(Marb, false).prefetched < 2 * ARRAY as u64);
}

#[test]
fn an_array_of_pointers_that_stays_local_is_found_in_either_direction() {
    for backwards in [false, true] {
        let [with, without] = [Marb, MarbNoIndirect].map(|name| {
            let (mut rng, mut memory, mut pages) = (Rng::with_seed(14), simulator(), Vec::new());
            // The array is among the last pages to be filled, and no access to it shows.
            for at in PAGES - 32..PAGES {
                let targets = Vec::from_iter((0..256).map(|_| rng.usize(..PAGES - 32)));
                let record = |&target: &usize| [7, page(target).address() as u64];
                memory.contents.insert(page(at), targets.iter().flat_map(record).collect());
                pages.extend(targets);
            }
            if backwards {
                pages.reverse();
            }
            run_on(memory, name, pages.into_iter().map(read))
        });
        assert!(faults(with) < faults(without) / 2, "{backwards} {with:?} {without:?}");
    }
}

#[test]
fn a_busy_stream_keeps_its_distance_beside_many_others() {
    const OTHERS: usize = 12;
    let (half, each) = (PAGES / 2, PAGES / 2 / OTHERS);
    let pair = |step: usize| [step, half + step % OTHERS * each + step / OTHERS];
    let pass = (0..OTHERS * each).flat_map(pair);
    let tally = run(Marb, &Vec::from_iter(pass.clone().chain(pass.clone()).chain(pass)));
    assert!(tally.local_faults < tally.prefetched / 58, "its batches are small: {tally:?}");
}

#[test]
fn no_predictor_is_taken_in_by_random_access() {
    let mut rng = Rng::with_seed(9);
    let order = shuffled(&mut rng);
    for skew in [1, 6] {
        let rank = |_| order[(rng.f64().powi(skew) * PAGES as f64) as usize];
        let tally = run(Marb, &Vec::from_iter((0..8 * PAGES).map(rank)));
        assert!(tally.prefetched < tally.remote_faults / 50, "{skew} {tally:?}");
    }
}

#[test]
fn a_table_that_comes_back_into_use_is_fetched_by_the_block() {
    const TABLE: usize = PAGES / 8;
    let mut rng = Rng::with_seed(11);
    let probe = |step| step / (8 * TABLE) % 8 * TABLE + rng.usize(..TABLE);
    let pages = Vec::from_iter((0..24 * PAGES).map(probe));
    let (with, without) = (run(Marb, &pages), run(MarbNoSpatial, &pages));
    assert!(faults(with) < faults(without) / 2, "{with:?} {without:?}");
    assert!(with.pages_in < without.pages_in * 9 / 8, "{with:?} {without:?}");
}

#[test]
fn blocks_in_use_are_fetched_from_among_idle_ones() {
    let mut rng = Rng::with_seed(13);
    let blocks = Vec::from_iter((0..PAGES).filter(|&at| (page(at).0 / 16).is_multiple_of(5)));
    let pages = Vec::from_iter((0..PAGES).map(|_| blocks[rng.usize(..blocks.len())]));
    let (with, without) = (run(Marb, &pages), run(MarbNoSpatial, &pages));
    assert!(faults(with) < faults(without) / 2, "{with:?} {without:?}");
    assert!(with.quality().accuracy > 0.9, "{with:?}");
}

#[test]
fn uniform_access_fetches_no_blocks_however_few_are_far() {
    for percent in [50, 75, 90] {
        let [with, without] = [Marb, MarbNoSpatial].map(|name| {
            let mut rng = Rng::with_seed(12);
            let accesses = (0..16 * PAGES).map(|_| read(rng.usize(..PAGES)));
            run_on(Simulator::new(PAGES * percent / 100, Sight::Faults), name, accesses)
        });
        assert!(with.pages_in < without.pages_in * 51 / 50, "{percent} {with:?} {without:?}");
    }
}

#[test]
fn a_scattered_hot_set_is_kept_and_let_go_when_it_moves() {
    let mut rng = Rng::with_seed(10);
    let (order, phase) = (shuffled(&mut rng), 24 * PAGES);
    let pages = Vec::from_iter((0..3 * phase).map(|step| match rng.u8(..16) {
        0 => rng.usize(..PAGES),
        _ => order[step / phase * PAGES / 3 + rng.usize(..PAGES / 3)],
    }));
    let (with, without) = (run(Marb, &pages), run(MarbNoRefault, &pages));
    assert!(faults(with) < faults(without) * 4 / 5, "{with:?} {without:?}");
}
