//! Redis as the store.

use std::thread::sleep;
use std::time::Duration;

use far_config::Config;
use far_store_contract as contract;
use far_tests::{Cases, eventually, program};
use libfar::store;
use nix::sys::signal::{Signal, kill, killpg};

use crate::rig::*;

fn check_programs(masters: &[Redis]) {
    let config = Config::from_variables([("FAR_STORE".into(), (&masters[0].url).into())]).unwrap();
    (0..3).for_each(|seed| contract::behaves_like_a_model(store::open(&config).unwrap(), seed));
    PATTERNS.into_iter().for_each(|pattern| check_pattern(on(&masters[0]), pattern));
    masters.iter().for_each(|master| assert_eq!(master.keys(), [""; 0], "left at exit"));
    Cases::of("processes.c").pass_under(|| on(&masters[0]));
}

#[test]
fn programs_run_on_one_server() {
    check_programs(&[redis_server("")]);
}

#[test]
fn programs_run_on_a_cluster() {
    enter_private_network();
    check_programs(&Cluster::start().0);
}

#[test]
fn slots_can_migrate_under_a_job() {
    enter_private_network();
    let cluster = Cluster::start();
    let outcome = keep(on(&cluster.0[0]), "forking", |_| {
        let holder =
            (0..3).find(|&at| cluster.0[at].keys().contains(&"far:members".into())).unwrap();
        cluster.migrate("far:members", holder, (holder + 1) % 3, || {
            sleep(Duration::from_millis(1200))
        });
        for from in [0, 1, 2].repeat(4) {
            let key = cluster.0[from].say("RANDOMKEY");
            cluster.migrate(&key, from, (from + 1) % 3, || sleep(Duration::from_millis(100)));
        }
    });
    assert_eq!(outcome.paged().stderr, "");
    let errors: String = cluster.0.iter().map(|master| master.say("INFO errorstats")).collect();
    assert!(errors.contains("errorstat_ASK") && errors.contains("errorstat_MOVED"), "{errors}");
}

#[test]
fn a_crashed_jobs_keys_are_reclaimed_and_a_stopped_jobs_are_not() {
    let redis = redis_server("");
    let quick = || job(&format!("--store {} --timeout 1s", redis.url));
    let stopped = keep(quick(), "idle", |pid| {
        kill(pid, Signal::SIGSTOP).unwrap();
        let its_keys = redis.keys().len();
        quick().run_while(program("keeper.c"), &["16", "idle"], |job| {
            job.await_output("filled");
            killpg(job.pid(), Signal::SIGKILL).unwrap();
        });
        assert!(redis.keys().len() > its_keys);
        eventually("the next job to clear up", || {
            quick().run("true", &[]).succeeded();
            (redis.keys().len() == its_keys).then_some(())
        });
        kill(pid, Signal::SIGCONT).unwrap();
    });
    stopped.paged();
    keep(quick(), "idle", |pid| kill(pid, Signal::SIGKILL).unwrap());
    assert_eq!(redis.keys(), [""; 0]);
}

#[test]
fn snapshots_are_deleted_while_the_job_runs() {
    let redis = redis_server("");
    let config =
        [("FAR_STORE", &*redis.url), ("FAR_TIMEOUT", "1h")].map(|(a, b)| (a.into(), b.into()));
    let parent = store::open(&Config::from_variables(config).unwrap()).unwrap();
    let (page, mut channel) =
        (contract::page(0), parent.channel(far_store::Lane::Background).unwrap());
    let slots = || (0..200).map(far_store::Slot);
    channel.execute(
        &Vec::from_iter(slots().map(|it| far_store::Request::UnmappedStore(it, &page))),
        &mut |_| panic!(),
    );
    let child = parent.inherit(parent.snapshot().unwrap()).unwrap();
    let dropped = slots()
        .take(150)
        .map(|slot| far_store::Request::Invalidate(far_store::SwapAddr { slot, frozen: true }));
    channel.execute(&Vec::from_iter(dropped), &mut |_| panic!());
    parent.maintain();
    assert_eq!(redis.fields(), 200 + 2, "the child needs them");
    drop((child, parent.snapshot().unwrap()));
    eventually("the parent to clear up", || {
        parent.maintain();
        (redis.fields() == 50 + 1).then_some(())
    });
}

#[test]
fn a_server_that_could_evict_is_refused_and_one_that_will_not_say_is_warned_of() {
    let redis = redis_server("--maxmemory-policy allkeys-lru");
    assert_refused(&on(&redis).run("true", &[]), &["allkeys-lru", "noeviction"]);
    redis.say("ACL SETUSER default -info");
    let stderr = keep(on(&redis), "idle", |_| ()).paged().stderr;
    assert!(stderr.contains("cannot check the maxmemory-policy"), "{stderr}");
}

#[test]
fn a_full_server_keeps_pages_local_and_still_lets_a_job_fork() {
    let redis = redis_server("--maxmemory 8mb --maxmemory-policy volatile-lru");
    let has_needed_a_script =
        || redis.say("INFO commandstats").contains("cmdstat_eval").then_some(());
    let outcome =
        keep(on(&redis), "forking", |_| eventually("a fork when full", has_needed_a_script));
    let stderr = outcome.paged().stderr;
    assert!(
        stderr.lines().count() > 0 && stderr.lines().all(|line| line.contains("is full")),
        "{stderr}"
    );
}

#[test]
fn writes_wait_for_a_replica_which_can_then_take_over() {
    let master = redis_server("--repl-diskless-sync-delay 0");
    let replica = Redis::start(6380, "--replicaof 127.0.0.1 6379");
    eventually("replication", || {
        (master.say("SET a 1") == "OK" && replica.say("GET a") == "1").then_some(())
    });
    let outcome = keep(on(&master), "busy", |_| {
        assert!(master.say("INFO commandstats").contains("cmdstat_wait"));
        drop(master);
        replica.say("REPLICAOF NO ONE");
        // As a managed service does, it takes over the master's address.
        assert_eq!(replica.say("CONFIG SET port 6379"), "OK");
    });
    outcome.paged();
}

#[test]
fn a_frozen_replica_does_not_keep_a_job_from_starting() {
    let master = redis_server("--repl-diskless-sync-delay 0");
    let replica = Redis::start(6380, "--replicaof 127.0.0.1 6379");
    eventually("replication", || {
        master.say("INFO replication").contains("state=online").then_some(())
    });
    replica.process.signal(Signal::SIGSTOP);
    job(&format!("--store {} --timeout 1s", master.url)).run("true", &[]).succeeded();
}

#[test]
fn one_server_under_two_names_is_not_two_replicas() {
    let _redis = redis_server("");
    let twice = job("--store redis://127.0.0.1/0 --store redis://127.0.0.1/1 --replicas 2");
    assert_refused(&twice.run("true", &[]), &["both copies"]);
}

#[test]
fn resets_cost_nothing_and_a_lost_server_or_page_is_named() {
    let redis = redis_server("");
    let proxy = Proxy::to(&redis.url);
    proxy.cut_within(6 << 20);
    let outcome = keep(job(&format!("--store {}", proxy.url)), "busy", |_| {
        eventually("cuts", || (proxy.cuts() >= 20).then_some(()));
        proxy.cut_all();
    });
    assert_eq!(outcome.paged().stderr, "");

    let flushed = keep(on(&redis), "idle", |_| drop(redis.say("FLUSHALL")));
    assert_sigbus(&flushed, &[&redis.url, "no longer has a page"]);
    let quick = job(&format!("--store {} --timeout 1s", redis.url));
    assert_sigbus(
        &keep(quick, "busy", |_| redis.process.signal(Signal::SIGSTOP)),
        &["lost", &redis.url],
    );
}
