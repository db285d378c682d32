//! far shares a process with other libraries, sanitizers and sandboxes, and says so when it cannot.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;

use far_tests::{Cases, Job, Outcome, program, repository, run};

fn probe(case: &str) -> Outcome {
    Job::new("--local 4M").run(program("probe.c"), &[case])
}

#[track_caller]
fn assert_stopped(outcome: Outcome, message: &str) {
    assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
    assert!(outcome.stderr.contains(message), "{outcome:?}");
}

#[test]
fn libraries_that_wrap_libc_or_go_round_us() {
    let cases = Cases::of("neighbours.c");
    let libraries =
        [("LD_PRELOAD", program("interposer.c")), ("DEEP_BOUND", program("deep_bound.c"))];
    for name in &cases.names {
        run(Command::new(&cases.program).arg(name).envs(libraries.clone())).succeeded();
    }
    let with_library = |job: Job, (name, path): &(&str, PathBuf)| {
        let copy = job.provide(path);
        job.env(name, copy)
    };
    for job in [Job::new, Job::unprivileged] {
        cases.pass_under(|| libraries.iter().fold(job("--local 4M"), with_library));
    }
}

#[test]
fn a_program_with_a_sanitizer_stays_local() {
    let scratch = tempfile::tempdir().unwrap();
    let (source, binary) =
        (repository().join("tests/programs/probe.c"), scratch.path().join("probe"));
    for sanitizer in ["address", "thread", "leak"] {
        let mut cc = Command::new("cc");
        cc.args(["-D_GNU_SOURCE", &format!("-fsanitize={sanitizer}"), "-o"]);
        run(cc.arg(&binary).arg(&source)).succeeded();
        // Older sanitizers cannot cope with every layout that the kernel picks.
        let arguments = ["-R", binary.to_str().unwrap(), "stay_local"];
        let outcome = Job::new("--local 4M").run("setarch", &arguments).succeeded();
        assert_eq!(outcome.stderr, "far: all memory stays local: the program uses a sanitizer\n");
    }
}

#[test]
fn a_filter_on_our_threads_stops_the_job_or_keeps_it_local() {
    assert_stopped(
        probe("a_filter_on_every_thread_forbids_paging"),
        "filter on every thread that forbids",
    );
    assert_stopped(
        probe("an_unseen_filter_kills_a_thread_of_ours"),
        "was killed, probably by a seccomp filter",
    );
    let outcome = probe("a_filter_on_every_thread_comes_first").succeeded();
    assert!(outcome.stderr.contains("stays local: the program's seccomp filter"), "{outcome:?}");
}

#[test]
fn no_contents_are_invented_for_a_page_that_vanishes() {
    assert_stopped(probe("a_dirty_page_vanishes"), "has vanished from RAM");
}

#[test]
fn an_ordinary_user_locks_a_small_program() {
    let job = Job::unprivileged("--local 4M");
    let probe = job.provide(&program("probe.c"));
    job.run(probe, &["locks_itself_as_an_ordinary_user"]).succeeded();
}

#[test]
fn every_embedded_store_pages_under_a_limit_set_before_exec() {
    let six = "--store file: ".repeat(6);
    for stores in ["--store file:", "--store mem:", &six] {
        let script = format!("ulimit -v 400000; exec {} scan 32", program("load.c").display());
        let outcome = Job::new(&format!("--local 4M {stores}")).run("sh", &["-c", &script]).paged();
        assert_eq!(outcome.stderr, "");
    }
}
