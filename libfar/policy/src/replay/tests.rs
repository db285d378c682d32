//! The policies, judged on simulated memory.

use far_sys::addr::PageNo;

use super::*;

const PAGES: usize = 32768;
const MARBS: [Contender; 2] = [Contender::Policy(PolicyName::Marb), Contender::SampledMarb];
const READAHEAD: Contender = Contender::Policy(PolicyName::Readahead);

/// Writes every page in order, and then reads `pages`.
fn after_filling(total: usize, pages: impl IntoIterator<Item = usize>) -> Trace {
    let access = |write| move |page| Access::new(PageNo((1 << 20) + page), write);
    let accesses = (0..total).map(access(true)).chain(pages.into_iter().map(access(false)));
    Trace { processes: vec![accesses.collect()], source: Source::Faults, budget: None }
}

fn at_half(trace: &Trace, contender: Contender) -> Tally {
    trace.replay(contender, Bytes(trace.footprint().0 / 2)).unwrap()
}

#[test]
fn interleaved_scans_reach_the_papers_accuracy_and_coverage() {
    for threads in [1, 3, 5] {
        let (mut rng, each) = (fastrand::Rng::with_seed(1), 4 * PAGES / threads);
        let mut steps = vec![0; threads];
        let pages = (0..3 * each * threads).map(|_| {
            let thread = rng.usize(..threads);
            steps[thread] += 1;
            thread * each + (steps[thread] - 1) % each
        });
        let trace = after_filling(each * threads, pages);
        let baseline = at_half(&trace, READAHEAD).quality();
        for marb in MARBS {
            let quality = at_half(&trace, marb).quality();
            assert!(
                quality.accuracy.min(quality.coverage) >= 0.99,
                "{threads} {marb:?} {quality:?}"
            );
            assert!(threads == 1 || quality.coverage > baseline.coverage + 0.1, "{baseline:?}");
        }
    }
}

#[test]
fn any_stride_in_either_direction_is_followed() {
    for (stride, backwards, marb) in [(1, true, 0), (3, true, 1), (7, false, 1), (32, false, 0)] {
        let pass = |offset| {
            (offset..PAGES).step_by(stride).map(move |p| if backwards { PAGES - 1 - p } else { p })
        };
        let tally = at_half(
            &after_filling(PAGES, (0..2 * stride).flat_map(|n| pass(n % stride))),
            MARBS[marb],
        );
        assert!(tally.quality().coverage > 0.95, "{stride} {tally:?}");
    }
}

#[test]
fn a_stream_is_followed_over_the_local_windows_between_far_ones() {
    let trace = after_filling(4 * PAGES, (0..16 * PAGES).map(|page| page % (4 * PAGES)));
    let tally = at_half(&trace, Contender::SampledMarb);
    assert!(tally.remote_faults < 4 * 16, "{tally:?}");
}

#[test]
fn a_fast_stream_leaves_in_whole_windows() {
    // The array begins in the middle of a window, and a hot page upsets the count of pages used.
    let pass = (200..4 * PAGES).flat_map(|page| [page, 0].into_iter().take(1 + page % 2));
    let trace = after_filling(4 * PAGES, pass.cycle().take(24 * PAGES));
    for marb in MARBS {
        let tally = at_half(&trace, marb);
        let evicted = tally.pages_in + 2 * PAGES as u64;
        assert!(evicted / tally.evicted_runs > 420, "{marb:?} {tally:?}");
        assert!((tally.pages_in as f64) < 0.56 * (16 * PAGES) as f64, "{marb:?} {tally:?}");
    }
}

#[test]
fn a_loop_over_twice_the_memory_keeps_about_half() {
    let trace = after_filling(PAGES, (0..8 * PAGES).map(|page| page % PAGES));
    let fetched = |contender| at_half(&trace, contender).pages_in as f64 / (8 * PAGES) as f64;
    assert!((0.49..=0.5).contains(&fetched(Contender::Belady)));
    for keeps in MARBS.into_iter().chain([Contender::Policy(PolicyName::MarbStreams)]) {
        assert!(fetched(keeps) < 0.56, "{keeps:?} {}", fetched(keeps));
    }
    let ablations = [PolicyName::MarbLru, PolicyName::MarbPrefetch].map(Contender::Policy);
    for thrashes in ablations.into_iter().chain([READAHEAD, Contender::Leap]) {
        assert!(fetched(thrashes) > 0.95, "{thrashes:?} {}", fetched(thrashes));
    }
}

#[test]
fn a_scattered_hot_set_survives_a_scan() {
    let mut rng = fastrand::Rng::with_seed(2);
    let hot: Vec<_> = (0..PAGES / 5).map(|_| rng.usize(..PAGES)).collect();
    let pages = (0..4 * PAGES).flat_map(|step| [step % PAGES, hot[rng.usize(..hot.len())]]);
    let trace = after_filling(PAGES, pages);
    for marb in MARBS {
        let faults = at_half(&trace, marb).remote_faults;
        assert!(faults < 3 * hot.len() as u64 / 2, "{marb:?} {faults}");
    }
    assert!(at_half(&trace, READAHEAD).remote_faults > 4 * hot.len() as u64);
}

#[test]
fn idle_pages_make_way_for_a_loop_that_fits() {
    let pages = (0..20 * PAGES / 4).map(|step| PAGES / 2 + step % (PAGES / 4));
    let trace = after_filling(PAGES, pages);
    for marb in MARBS {
        let fetched = at_half(&trace, marb).pages_in;
        assert!(fetched < 3 * PAGES as u64 / 4, "{marb:?} {fetched}");
    }
}

#[test]
fn long_idle_pages_make_way_for_what_a_stream_writes() {
    let mut trace = after_filling(PAGES, (0..8 * PAGES).map(|step| step % 64));
    let fetched_before = at_half(&trace, MARBS[0]).pages_in;
    let range = (PAGES / 2..PAGES * 3 / 4).map(|page| PageNo((1 << 20) + page));
    for write in [true, false] {
        trace.processes[0].extend(range.clone().map(|page| Access::new(page, write)));
    }
    let fetched = at_half(&trace, MARBS[0]).pages_in - fetched_before;
    assert!(fetched < PAGES as u64 / 5, "{fetched}");
}

#[test]
fn lru_keeps_what_the_trace_shows_in_use() {
    let mut rng = fastrand::Rng::with_seed(3);
    let skewed = (0..8 * PAGES).map(|_| (rng.f64().powi(4) * PAGES as f64) as usize * 7919 % PAGES);
    let trace = after_filling(PAGES, skewed);
    let faults = |name| at_half(&trace, Contender::Policy(name)).remote_faults as f64;
    assert!(faults(PolicyName::MarbLru) < 0.95 * faults(PolicyName::MarbPrefetch));
}

#[test]
fn random_access_and_short_runs_waste_little() {
    for run in [1, 6, 12] {
        let mut rng = fastrand::Rng::with_seed(4);
        let starts = std::iter::repeat_with(|| rng.usize(..PAGES - run));
        let trace =
            after_filling(PAGES, starts.flat_map(|start| start..start + run).take(4 * PAGES));
        for marb in MARBS {
            let tally = at_half(&trace, marb);
            assert!(tally.prefetched - tally.hits < tally.pages_in / 4, "{run} {marb:?} {tally:?}");
        }
    }
}

#[test]
fn no_policy_beats_the_optimum_or_loses_track() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (total, local) = (rng.usize(20..3000), Bytes::of_pages(rng.usize(..1500)));
        let bursts = (0..30).flat_map(|_| {
            let (start, stride) = (rng.usize(..total), rng.choice([1, 2, total - 1, 997]).unwrap());
            (0..rng.usize(..400)).map(move |step| (start + step * stride) % total)
        });
        let trace = after_filling(total, bursts);
        let best = trace.replay(Contender::Belady, local).unwrap();
        let policies = PolicyName::ALL.map(|(_, name)| Contender::Policy(name));
        for contender in policies.into_iter().chain([Contender::SampledMarb, Contender::Leap]) {
            let tally = trace.replay(contender, local).unwrap();
            assert!(
                tally.pages_in >= best.pages_in,
                "seed {seed}: {contender:?} {tally:?} {best:?}"
            );
            assert_eq!(tally.pages_in, tally.remote_faults + tally.prefetched);
        }
    }
}

#[test]
fn a_lackey_log_passes_through_the_cache() {
    let log = "\u{feff}==1== Lackey\r\nI  0400,3\n L 1000,8\r\n L 1008,8\n S 1010,4\n M 1ffc,8\n\n";
    let trace = Trace::read(log.as_bytes(), Bytes(1 << 20)).unwrap();
    let seen: Vec<_> =
        trace.processes[0].iter().map(|access| (access.page.0, access.write)).collect();
    assert_eq!(seen, [(1, false), (1, true), (1, false), (1, true), (2, false), (2, true)]);

    let twice_over_17_lines: String =
        (0..34).map(|n| format!(" L {:x},1\n", n % 17 * 64)).collect();
    let misses =
        |size| Trace::read(twice_over_17_lines.as_bytes(), Bytes(size)).unwrap().processes[0].len();
    assert_eq!([misses(1024), misses(2048)], [34, 17]);
}

#[test]
fn a_bad_log_is_reported_with_its_line() {
    for bad in [" L 10", " L zz,8", " X 10,8", " L 10,0", " L ffffffffffffffff,8", "é", "hello"] {
        let error = Trace::read(format!(" L 0,8\n{bad}").as_bytes(), Bytes(0)).err().unwrap();
        assert!(error.to_string().starts_with("line 2: "), "{error}");
    }
}
