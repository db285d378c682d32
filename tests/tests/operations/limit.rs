use std::fs;

use far_tests::{Job, eventually, far, run};

use crate::{MIB, assert_one_line, far_as, keep, top, top_of};

/// By the kernel's count.
fn resident(pid: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
}

fn limit(pid: &str, size: &str) -> String {
    run(far().args(["limit", pid, size])).succeeded().stdout
}

#[test]
fn a_busy_job_is_squeezed_and_relieved() {
    keep(Job::new("--local 256M"), ["192", "busy"], |supervisor, pid| {
        assert!(resident(pid) > 192 * MIB);
        let said = limit(&supervisor.pid().to_string(), "16m");
        assert!(said.starts_with(&format!("process {pid}: budget 256 MiB -> 16 MiB")), "{said}");
        eventually("the squeeze", || (resident(pid) < 28 * MIB).then_some(()));
        limit(pid, "1 GB");
        eventually("the relief", || (resident(pid) > 128 * MIB).then_some(()));
    });
}

#[test]
fn an_idle_job_gives_memory_back_down_to_its_least() {
    keep(Job::new("--local 1G"), ["32", "idle"], |_, pid| {
        let refusal = run(far().args(["limit", pid, "1M"]));
        let least = refusal.stderr.rsplit("give at least ").next().unwrap().to_owned();
        assert_one_line(refusal, &["buffers"]);
        limit(pid, &least);
        eventually("the squeeze", || (resident(pid) < 16 * MIB).then_some(()));
    })
    .paged();
}

#[test]
fn a_child_of_fork_starts_with_the_new_budget() {
    let script = "import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
held = bytearray(b'x') * (16 << 20)
print('filled', flush=True)
signal.sigwait([signal.SIGUSR1])
if not os.fork(): print('child', os.getpid(), flush=True)
signal.pause()";
    Job::new("--local 64M").run_while("/usr/bin/python3", &["-c", script], |running| {
        running.await_output("filled");
        let leader = running.pid().to_string();
        eventually("the budget", || limit(&leader, "8M").ends_with("8 MiB\n").then_some(()));
        running.signal(nix::sys::signal::SIGUSR1);
        let printed = running.await_output("child ");
        assert_eq!(top_of(printed.split_whitespace().last().unwrap())["budget_bytes"], 8 * MIB);
        assert_eq!(limit(&leader, "12M").lines().count(), 2, "{:?}", top());
        running.signal(nix::sys::signal::SIGTERM);
    });
}

#[test]
fn only_the_owner_and_root_may() {
    keep(Job::unprivileged("--local 8M"), ["16", "idle"], |_, pid| {
        assert_one_line(far_as(65533, &["limit", pid, "4M"]), &["owner or root", "sudo"]);
        let seen_by_other = far_as(65533, &["top"]).succeeded().stdout;
        assert!(!seen_by_other.contains("keeper") && seen_by_other.contains("only root"));
        assert_eq!(top_of(pid)["budget_bytes"], 8 * MIB);
        far_as(65534, &["limit", pid, "6M"]).succeeded();
        eventually("the budget", || (top_of(pid)["budget_bytes"] == 6 * MIB).then_some(()));
        limit(pid, "4M");
    });
}

#[test]
fn a_job_that_is_being_recorded_keeps_its_budget() {
    keep(Job::new("--local 8M --trace trace"), ["4", "idle"], |_, pid| {
        assert_one_line(run(far().args(["limit", pid, "16M"])), &["--trace"]);
    });
}
