//! Servers, proxies and programs for the tests to set up and to break.

mod node;
mod proxy;
mod redis;

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use far_tests::{Job, Outcome, program, run};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
pub use node::{KEY, Node, enter_private_network};
pub use proxy::{Direction, Proxy};
pub use redis::{Cluster, Redis};

/// What `keeper.c` holds, in pages. Three quarters are far.
pub const KEPT_PAGES: u64 = 4096;
/// The patterns of `load.c`.
pub const PATTERNS: [&str; 4] = ["fill", "scan", "stride", "gups"];

/// A job with a quarter of what the test programs need.
pub fn job(flags: &str) -> Job {
    Job::new(&format!("--local 4M {flags}")).env("FAR_KEY", KEY)
}

/// Runs `keeper.c`. Once it has filled its memory, `meanwhile` gets its process id.
pub fn keep(job: Job, manner: &str, meanwhile: impl FnOnce(Pid)) -> Outcome {
    job.run_while(program("keeper.c"), &["16", manner], |running| {
        let output = running.await_output("filled");
        let pid = Pid::from_raw(output.split_whitespace().nth(1).unwrap().parse().unwrap());
        meanwhile(pid);
        // It may have died of what the test did.
        let _ = kill(pid, Signal::SIGUSR1);
    })
}

/// A pattern of `load.c` pages and gives the checksum that it gives without far.
pub fn check_pattern(job: Job, pattern: &str) {
    let (load, arguments) = (program("load.c"), [pattern, "12"]);
    let expected = run(Command::new(&load).args(arguments)).succeeded().stdout;
    assert_eq!(job.run(load, &arguments).paged().stdout, expected, "{pattern}");
}

/// The store opens, and pages, while the program holds the dynamic loader's lock.
pub fn check_plugin(job: Job) {
    let load = format!("enable -f {} none", program("plugin.c").display());
    let outcome = job.run("bash", &["-c", &load]);
    assert!(outcome.status.code() == Some(42) && outcome.stat("pages_in") > 0, "{outcome:?}");
}

#[track_caller]
pub fn assert_sigbus(outcome: &Outcome, mentions: &[&str]) {
    assert_eq!(outcome.status.signal(), Some(libc::SIGBUS), "{outcome:?}");
    assert!(mentions.iter().all(|text| outcome.stderr.contains(text)), "{outcome:?}");
}

/// It failed with one line that has all of `mentions`.
#[track_caller]
pub fn assert_refused(outcome: &Outcome, mentions: &[&str]) {
    let complaints =
        Vec::from_iter(outcome.stderr.lines().filter(|line| line.starts_with("far: ")));
    assert!(!outcome.status.success() && complaints.len() == 1, "{outcome:?}");
    assert!(mentions.iter().all(|text| complaints[0].contains(text)), "{outcome:?}");
}

/// Runs a line of shell, which must succeed.
pub fn shell(line: &str) -> String {
    run(Command::new("bash").args(["-euc", line])).succeeded().stdout
}
