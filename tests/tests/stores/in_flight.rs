//! Many threads that fault at once, and the cores on which ours serve them.

use std::collections::BTreeSet;
use std::fs;
use std::thread::sleep;
use std::time::Duration;

use far_tests::{Job, Outcome, eventually, program};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::rig::*;

/// Those of `crowd.c`.
const THREADS: usize = 48;

fn crowd(job: Job, manner: &str, meanwhile: impl FnOnce(Pid)) -> Outcome {
    let outcome = job.run_while(program("crowd.c"), &["16", manner], |running| {
        let pid = await_filling(running);
        meanwhile(pid);
        kill(pid, Signal::SIGUSR1).unwrap();
    });
    outcome.paged()
}

fn cores_of(thread: Pid) -> BTreeSet<usize> {
    let set = sched_getaffinity(thread).unwrap();
    (0..CpuSet::count()).filter(|&core| set.is_set(core).unwrap()).collect()
}

/// The cores of all those threads of a process whose names begin with `prefix`.
fn cores_of_threads(pid: Pid, prefix: &str) -> BTreeSet<usize> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let name = |task: &fs::DirEntry| fs::read_to_string(task.path().join("comm")).unwrap();
    let id = |task: fs::DirEntry| task.file_name().to_str().unwrap().parse().unwrap();
    let named = tasks.filter(|task| name(task).starts_with(prefix));
    named.flat_map(|task| cores_of(Pid::from_raw(id(task)))).collect()
}

/// The same job, on one core.
fn on_one_core(mut job: Job) -> Job {
    let core = cores_of(Pid::from_raw(0)).first().unwrap().to_string();
    job.command.args(["taskset", "-c", &core]);
    job
}

#[test]
fn every_waiting_thread_has_a_request_out_on_a_few_connections() {
    let (redis, node) = (redis_server(""), Node::start("--size 64M"));
    let unbound: fn(Job) -> Job = |job| job;
    for (url, flags, bind) in [
        (&node.tcp, "", unbound),
        (&node.tcp, "--encrypt on", on_one_core),
        (&redis.url, "", unbound),
    ] {
        let relay = Delay::to(url);
        let job = bind(job(&format!("--store {} --policy readahead {flags}", relay.url)));
        crowd(job, "busy", |_| {
            relay.set(20);
            eventually("a request for each", || (relay.most_pages() >= THREADS).then_some(()));
            relay.set(0);
        });
        assert!(relay.connections() < 2 * THREADS / 3, "{} connections", relay.connections());
    }
}

#[test]
fn loads_in_flight_outlive_forks_cuts_and_a_lack_of_connections() {
    let (redis, node) = (redis_server(""), Node::start("--size 64M"));
    for url in [&node.tcp, &redis.url] {
        let proxy = Proxy::to(url);
        proxy.cut_within(6 << 20);
        let outcome = crowd(job(&format!("--store {}", proxy.url)), "forking", |_| {
            eventually("cuts", || (proxy.cuts() >= 20).then_some(()));
            proxy.cut_within(0);
        });
        assert_eq!(outcome.stderr, "");
    }
    for (most, manner) in [(1, "busy"), (2, "busy"), (4, "forking")] {
        let redis = redis_server(&format!("--maxclients {most}"));
        assert_eq!(crowd(on(&redis), manner, |_| sleep(Duration::from_secs(1))).stderr, "");
    }
}

#[test]
fn our_threads_follow_the_programs_cores() {
    let all = cores_of(Pid::from_raw(0));
    assert!(all.len() > 1, "this test needs two cores");
    crowd(job("--store mem:"), "bound", |pid| {
        // Steering narrows each for a while, so this is of them all.
        let ours = || cores_of_threads(pid, "far-");
        eventually("them to spread", || (ours().len() > 1).then_some(()));
        for core in all.iter().take(2) {
            shell(&format!("taskset -a -p -c {core} {pid}"));
            let only = BTreeSet::from([*core]);
            // The balancer may have been in the middle of a step.
            sleep(Duration::from_millis(300));
            eventually("them to gather", || (ours() == only).then_some(()));
            for _ in 0..50 {
                sleep(Duration::from_millis(4));
                assert_eq!(ours(), only);
            }
        }
    });
}

#[test]
fn the_control_thread_joins_a_thread_that_keeps_calling_and_is_let_go_afterwards() {
    let all = cores_of(Pid::from_raw(0));
    assert!(all.len() > 1, "this test needs two cores");
    let outcome = job("--store mem:").run_while(program("remapper.c"), &[], |running| {
        let pid = await_filling(running);
        let control = || cores_of_threads(pid, "far-control");
        eventually("it to join", || (control().len() == 1).then_some(()));
        kill(pid, Signal::SIGUSR1).unwrap();
        running.await_output("resting");
        eventually("it to be let go", || (control() == all).then_some(()));
        kill(pid, Signal::SIGUSR2).unwrap();
    });
    outcome.succeeded();
}
