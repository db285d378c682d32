//! The commands around a job: `doctor`, `top`, `limit` and the curve, and the manual's options.

mod doctor;
mod limit;
mod mistakes;
mod options;
mod sizing;
mod top;

use std::os::unix::process::CommandExt;
use std::process::Command;

use far_tests::{Job, Outcome, Running, artifact, far, program, run};
use nix::sys::signal::Signal;
use serde_json::Value;

const MIB: u64 = 1 << 20;

/// Runs `keeper.c`, calls `meanwhile` with its process id, and has it check every byte.
fn keep(job: Job, arguments: [&str; 2], meanwhile: impl FnOnce(&Running, &str)) -> Outcome {
    let keeper = job.provide(&program("keeper.c"));
    let outcome = job.run_while(keeper, &arguments, |running| {
        let printed = running.await_output("filled ");
        meanwhile(running, printed.split_whitespace().nth(1).unwrap());
        running.signal(Signal::SIGUSR1);
    });
    assert!(outcome.stdout.ends_with("intact\n"), "{outcome:?}");
    outcome.succeeded()
}

/// What `far top` says of every process.
fn top() -> Vec<Value> {
    let outcome = run(far().args(["top", "--json", "--interval", "0.5"])).succeeded();
    serde_json::from_str(&outcome.stdout).unwrap()
}

fn top_of(pid: &str) -> Value {
    top().into_iter().find(|it| it["pid"].as_u64() == pid.parse().ok()).expect("it is listed")
}

/// Runs far as a user without privileges, who may not be able to read the checkout.
fn far_as(user: u32, arguments: &[&str]) -> Outcome {
    let directory = Job::unprivileged("");
    run(Command::new(directory.provide(&artifact("far"))).args(arguments).uid(user).gid(user))
}

#[track_caller]
fn assert_one_line(outcome: Outcome, mentions: &[&str]) {
    let Outcome { status, stdout, stderr, .. } = &outcome;
    assert!(!status.success() && stdout.is_empty() && stderr.lines().count() == 1, "{outcome:?}");
    assert!(mentions.iter().all(|text| stderr.contains(text)), "{outcome:?}");
}
