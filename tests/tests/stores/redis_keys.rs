//! Whose keys may be deleted, and by whom.

use std::thread::sleep;
use std::time::Duration;

use far_tests::{Job, Outcome, eventually, far, program, run};
use nix::sys::signal::{Signal, kill, killpg};
use serde_json::Value;

use crate::rig::*;

/// Past the time for which a record of a job with `--timeout 1s` is fresh.
const STALE: Duration = Duration::from_millis(3500);

fn quick(redis: &Redis) -> Job {
    job(&format!("--store {} --timeout 1s", redis.url))
}

fn keys(redis: &Redis, flags: &str) -> Outcome {
    run(far().args(["keys", &redis.url, "--timeout", "1s"]).args(flags.split_whitespace()))
}

fn jobs(redis: &Redis) -> Vec<Value> {
    serde_json::from_str(&keys(redis, "--json").succeeded().stdout).unwrap()
}

#[test]
fn a_job_whose_writes_were_refused_keeps_its_pages() {
    let redis = redis_server("");
    let outcome = keep(quick(&redis), "idle", |pid| {
        redis.say("CONFIG SET min-replicas-to-write 1");
        redis.say("CLIENT KILL TYPE pubsub");
        sleep(STALE);
        // The other job gets there first.
        kill(pid, Signal::SIGSTOP).unwrap();
        redis.say("CONFIG SET min-replicas-to-write 0");
        quick(&redis).run("true", &[]).succeeded();
        kill(pid, Signal::SIGCONT).unwrap();
    });
    outcome.paged();
}

#[test]
fn a_fork_waits_until_writes_are_allowed_again() {
    let redis = redis_server("");
    let outcome = on(&redis).run_while(program("keeper.c"), &["16", "forking"], |job| {
        job.await_output("filled");
        redis.say("CONFIG SET min-replicas-to-write 1");
        job.await_output("waiting for up to");
        redis.say("CONFIG SET min-replicas-to-write 0");
        job.signal(Signal::SIGUSR1);
    });
    outcome.paged();
}

#[test]
fn a_stopped_job_keeps_its_pages_through_a_planned_fail_over() {
    enter_private_network();
    let pair = replicated_pair();
    let outcome = keep(quick(&pair[0]), "idle", |pid| {
        kill(pid, Signal::SIGSTOP).unwrap();
        pair[1].take_over();
        sleep(STALE);
        quick(&pair[1]).run("true", &[]).succeeded();
        kill(pid, Signal::SIGCONT).unwrap();
    });
    outcome.paged();
}

#[test]
fn a_job_that_crashed_elsewhere_is_left_until_it_is_cleared_by_name() {
    let redis = redis_server("");
    let outcome = keep(quick(&redis), "idle", |_| {
        // To far, a job that cannot see this machine's boot id is on another.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                replace_file("/proc/sys/kernel/random/boot_id", "another machine");
                quick(&redis).run_while(program("keeper.c"), &["16", "idle"], |job| {
                    job.await_output("filled");
                    killpg(job.pid(), Signal::SIGKILL).unwrap();
                });
            });
        });
        let with_state = |state: &str| jobs(&redis).into_iter().find(|job| job["state"] == state);
        let crashed = eventually("a silent job", || with_state("silent"));
        let [crashed_name, running] = [crashed.clone(), with_state("running").unwrap()]
            .map(|it| it["job"].as_str().unwrap().to_owned());
        quick(&redis).run("true", &[]).succeeded();
        assert_eq!(with_state("silent").as_ref(), Some(&crashed));
        assert!(
            crashed["pages"].as_u64() > Some(KEPT_PAGES / 2) && crashed["programs"][0] == "keeper"
        );

        redis.say("ACL SETUSER default -eval");
        redis.say("CONFIG SET maxmemory 24mb");
        assert_refused(&quick(&redis).run("true", &[]), &["is full", "far keys"]);
        assert!(keys(&redis, "").succeeded().stdout.contains(&format!("{crashed_name}  silent")));
        assert_refused(&keys(&redis, &format!("--clear {running}")), &["is running", "--force"]);
        assert_refused(&keys(&redis, "--clear *"), &["has no job"]);
        keys(&redis, &format!("--clear {crashed_name}")).succeeded();
        assert_eq!(jobs(&redis).len(), 1);
        eventually("room", || quick(&redis).run("true", &[]).status.success().then_some(()));
        redis.say("CONFIG SET maxmemory 0");
    });
    outcome.paged();
    assert_eq!(redis.keys(), [""; 0]);
}
