//! What the pager moves, and what it does when the store lets it down.

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use far_tests::{Job, Outcome, guest, program, run};

const PAGES_PER_MIB: u64 = 256;

/// Runs a pattern with and without far, and checks that the results agree.
fn load(flags: &str, arguments: &[&str]) -> Outcome {
    let load = program("load.c");
    let plain = run(Command::new(&load).args(arguments)).succeeded();
    let outcome = Job::new(flags).run(&load, arguments).succeeded();
    assert_eq!(outcome.stdout, plain.stdout, "{}", outcome.command);
    outcome
}

fn probe(flags: &str, case: &str) -> Outcome {
    Job::new(flags).run(program("probe.c"), &[case])
}

#[test]
fn every_pattern_is_right_and_within_the_budget() {
    let policies = ["marb", "readahead", "marb-lru", "marb-streams", "marb-prefetch"];
    let mut settings = policies.iter().cycle().zip(["file:", "mem:", "mem:"].iter().cycle());
    for pattern in ["fill", "scan", "stride", "gups", "sort"] {
        for threads in ["1", "4", "3"] {
            let (policy, store) = settings.next().unwrap();
            let flags = format!("--local 4M --policy {policy} --store {store}");
            let outcome = load(&flags, &[pattern, "16", threads]).paged();
            assert!(outcome.stat("peak_local_bytes") <= 4 << 20, "{outcome:?}");
        }
    }
}

#[test]
fn the_smallest_budget_and_trace_ring_work() {
    load("--local 1M --trace-ring 384", &["scan", "16", "4"]).paged();
}

#[test]
fn the_kernel_agrees_about_the_budget() {
    let load = program("load.c");
    let outcome = Job::new("--local 32M")
        .run("/usr/bin/time", &["-f", "%M", load.to_str().unwrap(), "scan", "256", "2"]);
    let peak_kib: u64 = outcome.paged().stderr.trim().parse().unwrap();
    // Beyond the budget there are 8 MiB for the program and far, and 16 bytes for each fingerprint.
    assert!(peak_kib < (40 << 10) + 256 * PAGES_PER_MIB * 16 / 1024, "{peak_kib} KiB");
}

#[test]
fn only_memory_that_is_filling_is_populated_ahead() {
    let outcome = probe("--local 256M", "a_table_fills_at_random").succeeded();
    assert!(outcome.stat("first_touch_faults") < 64 * PAGES_PER_MIB / 3, "{outcome:?}");
    probe("--local 256M", "sparse_memory_stays_sparse").succeeded();
}

#[test]
fn a_fill_in_either_direction_faults_once_a_mebibyte() {
    for case in ["memory_fills_upwards", "memory_fills_downwards"] {
        let outcome = probe("--local 32M", case).paged();
        assert!(outcome.stat("first_touch_faults") < 128 * 3 / 2, "{case} {outcome:?}");
    }
}

#[test]
fn a_heap_of_small_mappings_takes_one_fault_for_each() {
    let case = "small_mappings_that_are_trimmed_to_align_leave_no_gaps";
    let outcome = Job::new("--local 256M").run(program("mappings.c"), &[case]).succeeded();
    assert!((1..=2048).contains(&outcome.stat("first_touch_faults")), "{outcome:?}");
}

#[test]
fn a_program_that_fits_is_never_paged() {
    let outcome = load("--local 66M", &["scan", "64"]);
    for counter in ["pages_out", "pages_in", "remote_faults", "sample_faults", "write_faults"] {
        assert_eq!(outcome.stat(counter), 0, "{counter}");
    }
    assert!(outcome.stat("first_touch_faults") < 64 * PAGES_PER_MIB / 32, "{outcome:?}");
}

#[test]
fn clean_pages_are_not_written_again() {
    for policy in ["marb", "readahead"] {
        let outcome = load(&format!("--local 16M --policy {policy}"), &["scan", "64"]).paged();
        assert!(outcome.stat("pages_in") > 3 * 64 * PAGES_PER_MIB);
        assert!(outcome.stat("pages_out") <= 66 * PAGES_PER_MIB, "{outcome:?}");
    }
}

#[test]
fn pages_of_zeros_take_no_storage() {
    let outcome = load("--local 4M", &["zeros", "64"]);
    assert_eq!((outcome.stat("pages_out"), outcome.stat("pages_in")), (0, 0));
    assert!(outcome.stat("zero_evictions") > 60 * PAGES_PER_MIB);
}

#[test]
fn marb_keeps_part_of_a_loop_and_prefetches_the_rest() {
    let [marb, readahead] = ["marb", "readahead"].map(|policy| {
        load(&format!("--local 64M --store mem: --policy {policy}"), &["scan", "128"]).paged()
    });
    assert!(marb.stat("pages_in") * 4 < readahead.stat("pages_in") * 3, "{marb:?} {readahead:?}");
    assert!(marb.stats["prefetch_accuracy"].as_f64().unwrap() > 0.9, "{marb:?}");
    assert!(marb.stat("pages_prefetched") > marb.stat("pages_in") / 2, "{marb:?}");
}

#[test]
fn irregular_patterns_are_prefetched_within_the_budget() {
    for (pattern, threads) in
        [("columns", "1"), ("scatter", "1"), ("rewalk", "2"), ("pointers", "1")]
    {
        let outcome = load("--local 16M --store mem:", &[pattern, "32", threads]).paged();
        // The last scan alone accounts for half of the pages.
        assert!(outcome.stat("prefetch_hits") > 32 * PAGES_PER_MIB * 3 / 2, "{outcome:?}");
        assert!(outcome.stat("remote_faults") < outcome.stat("pages_in") / 2, "{outcome:?}");
        assert!(outcome.stat("peak_local_bytes") <= 16 << 20, "{outcome:?}");
    }
}

#[test]
fn frames_pass_from_evicted_pages_to_fetched_ones() {
    for (pattern, store, threads) in
        [("rewrite", "mem:", "1"), ("rewrite", "file:", "3"), ("scan", "file:", "2")]
    {
        let flags = format!("--local 64M --store {store}");
        let outcome = load(&flags, &[pattern, "192", threads]).paged();
        assert!(outcome.stat("frames_recycled") > outcome.stat("pages_in") / 2, "{outcome:?}");
        assert!(outcome.stat("peak_local_bytes") <= 65 << 20, "{outcome:?}");
    }
}

#[test]
fn pages_that_are_written_and_restored_are_not_stored_again() {
    let outcome = load("--local 16M", &["restore", "64"]).paged();
    assert!(outcome.stat("pages_in") > 3 * 64 * PAGES_PER_MIB);
    assert!(outcome.stat("pages_out") <= 66 * PAGES_PER_MIB, "{outcome:?}");
}

#[test]
fn a_full_store_keeps_pages_local_with_one_warning() {
    for store in ["mem:?size=8M", "file:?size=8M"] {
        let outcome = load(&format!("--local 4M --store {store}"), &["scan", "32", "2"]).paged();
        assert_eq!(outcome.stderr.lines().count(), 1, "{}", outcome.stderr);
        assert!(
            outcome.stderr.contains(&format!("the store {}", &store[..4]))
                && outcome.stat("peak_local_bytes") > 20 << 20,
            "{outcome:?}"
        );
    }
}

#[test]
fn a_page_that_cannot_be_read_raises_sigbus() {
    let outcome = probe("--local 4M", "a_lost_page_raises_sigbus");
    assert_eq!(outcome.status.signal(), Some(libc::SIGBUS), "{outcome:?}");
    assert!(
        outcome.stderr.starts_with("far: SIGBUS: cannot read back the page at 0x"),
        "{outcome:?}"
    );
}

#[test]
fn store_space_comes_back() {
    probe("--local 4M", "space_returns_on_free").succeeded();
    probe("--local 4M", "space_returns_after_forks").paged();
}

#[test]
fn fork_copies_no_far_page() {
    probe("--local 4M", "fork_copies_no_far_page").paged();
}

#[test]
fn threads_start_with_the_first_large_object() {
    probe("--local 4M", "a_small_program_has_no_thread").paged();
}

#[test]
fn objects_under_the_minimum_size_stay_local() {
    assert_eq!(probe("--local 4M --min-size 1G", "stay_local").succeeded().stat("processes"), 0);
}

#[test]
fn on_linux_6_1_a_job_survives_its_cgroup_and_a_full_disk() {
    let (load, probe) = (program("load.c"), program("probe.c"));
    let expected = run(Command::new(&load).args(["fill", "256"])).succeeded().stdout;
    let (load, probe) = (load.display(), probe.display());
    let script = format!(
        "cd /sys/fs/cgroup; echo +memory >cgroup.subtree_control; mkdir small; echo 128M >small/memory.max
         confined() {{ (echo $BASHPID >small/cgroup.procs; exec \"$@\"); }}
         # Code that the cgroup is charged for would be paged for minutes before the kill.
         cat {load} /usr/lib/x86_64-linux-gnu/{{ld-linux-x86-64.so.2,libc.so.6,libm.so.6}} >/dev/null
         confined {load} fill 256 2>/dev/null || echo killed $?
         confined $FAR run -- {load} fill 256
         mkdir /run/tiny; mount -t tmpfs -o size=5M none /run/tiny; fallocate -l 1M /run/tiny/other
         test $($FAR run --local 4M --store file:/run/tiny -- {load} scan 16) = $({load} scan 16)
         EXPECT_PAGED=1 $FAR run --local 4M -- {probe} a_lost_page_raises_sigbus || echo lost $?"
    );
    let printed = guest(&script).succeeded().stdout;
    for line in [&format!("killed 137\n{expected}"), "file:/run/tiny is full", "lost 135"] {
        assert!(printed.contains(line), "{printed}");
    }
}
