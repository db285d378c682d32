//! One node that works, and its clients.

use std::thread::{scope, sleep};
use std::time::Duration;

use far_tests::{Cases, Job, eventually, far, program, run};
use nix::sys::signal::{Signal, kill, killpg};

use crate::rig::*;

#[test]
fn eight_clients_page_at_once_and_leave_nothing() {
    let node = Node::start("--size 128M");
    scope(|scope| {
        let urls = [&node.tcp, &node.shm].into_iter().cycle();
        for (url, pattern) in urls.zip(PATTERNS.into_iter().cycle()).take(8) {
            scope.spawn(move || check_pattern(job(&format!("--store {url}")), pattern));
        }
    });
    node.await_emptiness();
}

#[test]
fn forks_work_over_both_transports() {
    let node = Node::start("--size 512M");
    for url in [&node.tcp, &node.shm] {
        Cases::of("processes.c").pass_under(|| job(&format!("--store {url}")));
    }
    node.await_emptiness();
}

#[test]
fn the_snapshots_of_children_that_have_ended_need_no_grace_period() {
    let node = Node::start("--size 128M --grace 1h");
    let outcome = keep(job(&format!("--store {}", node.tcp)), "forking", |_| {
        let stored = || node.status()["requests"]["unmapped_store"].as_u64().unwrap();
        for mib in (32..=256).step_by(32) {
            eventually("twice the node's size", || (stored() > mib << 8).then_some(()));
        }
    });
    assert_eq!(outcome.paged().stderr, "");
}

#[test]
fn clients_killed_in_the_middle_of_paging_leave_nothing() {
    let node = Node::start("--size 128M --grace 100ms");
    let mut rng = fastrand::Rng::with_seed(0);
    let bystander = keep(job(&format!("--store {}", node.shm)), "idle", |_| {
        for url in [&node.shm, &node.shm, &node.tcp].repeat(4) {
            job(&format!("--store {url}")).run_while(
                program("keeper.c"),
                &["64", "forking"],
                |job| {
                    let clients = || node.status()["clients"].as_array().unwrap().clone();
                    let is_paging = |it: &serde_json::Value| it["pages_used"].as_u64() > Some(0);
                    eventually("paging", || {
                        (clients().into_iter().filter(is_paging).count() > 1).then_some(())
                    });
                    sleep(Duration::from_micros(rng.u64(..20_000)));
                    killpg(job.pid(), Signal::SIGKILL).unwrap();
                },
            );
            eventually("its pages to be freed", || {
                node.status()["clients"][1].is_null().then_some(())
            });
        }
    });
    bystander.paged();
    node.await_emptiness();
}

#[test]
fn a_killed_client_and_one_that_is_cut_off_are_reclaimed() {
    enter_private_network();
    let node = Node::on_own_host("--size 32M --grace 1s");
    for cut_off in [false, true] {
        let outcome = keep(job(&format!("--store {}", node.tcp)), "idle", |pid| {
            assert!(node.pages_used() >= KEPT_PAGES / 2);
            if cut_off {
                node.plug(false)
            } else {
                kill(pid, Signal::SIGKILL).unwrap()
            }
            node.await_emptiness();
            node.plug(true);
        });
        if cut_off {
            assert_sigbus(&outcome, &[&node.tcp, "--grace"]);
        }
    }
}

#[test]
fn a_stopped_client_keeps_its_memory_and_blames_no_node() {
    let node = Node::start("--size 64M --grace 1s");
    scope(|scope| {
        for url in [&node.tcp, &node.shm] {
            let stop_a_while = |pid| {
                kill(pid, Signal::SIGSTOP).unwrap();
                sleep(Duration::from_secs(6));
                kill(pid, Signal::SIGCONT).unwrap();
            };
            scope.spawn(move || {
                keep(job(&format!("--store {url} --timeout 2s")), "busy", stop_a_while).paged()
            });
        }
    });
}

#[test]
fn status_and_the_last_words_name_the_clients() {
    let (node, directory) = (Node::start("--size 32M --quota 50%"), tempfile::tempdir().unwrap());
    let odd_name = directory.path().join("a\"b\x1b[2Jc");
    std::os::unix::fs::symlink(program("keeper.c"), &odd_name).unwrap();
    job(&format!("--store {}", node.tcp)).run_while(&odd_name, &["16", "idle"], |job| {
        job.await_output("filled");
        let status = node.status();
        assert_eq!(
            (&status["capacity_bytes"], &status["quota_pages"]),
            (&(32 << 20).into(), &4096.into())
        );
        assert_eq!(status["clients"][0]["program"], "a\"b\x1b[2Jc");
        assert!(status["clients"][0]["pages_used"].as_u64().unwrap() >= KEPT_PAGES / 2);
        let table = run(far().args(["status", &node.shm])).succeeded().stdout;
        node.process.signal(Signal::SIGTERM);
        let log =
            node.process.await_output("stopping on SIGTERM; clients that still hold pages: 1");
        assert!([table, log].iter().all(|text| text.contains("[2Jc") && !text.contains('\x1b')));
        job.signal(Signal::SIGTERM);
    });
    node.process.finish().succeeded();
}

#[test]
fn each_mistake_gets_one_line_with_the_fix() {
    enter_private_network();
    let node = Node::start("--size 1M");
    let serve = |flags: &str| run(far().arg("serve").args(flags.split_whitespace()));
    assert_refused(
        &serve(&format!("--size 1M --listen {}", node.tcp)),
        &["in use", "choose another"],
    );
    assert_refused(&serve(&format!("--size 1M --listen {}", node.shm)), &["in use"]);
    assert_refused(&serve("--size 1M --listen tcp://0.0.0.0:1"), &["loopback", "FAR_KEY"]);
    assert_refused(&serve("--size 900T --listen tcp://127.0.0.1:0"), &["--size from 4 KiB"]);
    assert_refused(&serve("--size 1M --listen shm:/no/such/place"), &["directory"]);
    assert_refused(&serve("--size 1M --listen tcp://127.0.0.1:0 --allow-one-sided"), &["rdma://"]);

    let start = |job: Job| job.run("true", &[]);
    let store = format!("--store {}", node.tcp);
    assert_refused(&start(Job::new(&store)), &[&node.tcp, "FAR_KEY"]);
    assert_refused(&start(job(&store).env("FAR_KEY", "another")), &["key is another"]);
    assert_refused(&start(job(&format!("{store} --key-file absent"))), &["absent", "cannot read"]);
    assert_refused(
        &start(job("--store tcp://127.0.0.1:1")),
        &["far serve --listen tcp://127.0.0.1:1"],
    );
    assert_refused(&start(job("--store tcp://127.0.0.1")), &["HOST:PORT"]);
    assert_refused(&start(job(&format!("{store} --replicas 2"))), &["--store once for each"]);
    assert_refused(
        &start(job(&format!("{store} --store {} --replicas 2", node.shm))),
        &["same node"],
    );
    let redis = Redis::start(6379, "");
    assert_refused(&start(job(&format!("--store tcp://127.0.0.1:{}", redis.port))), &["protocol"]);
}

#[test]
fn a_constructor_can_make_the_first_far_object() {
    let node = Node::start("--size 32M");
    check_plugin(job(&format!(
        "--store {} --store {}",
        node.tcp.replace("127.0.0.1", "localhost"),
        node.shm
    )));
}

#[test]
fn a_key_file_works_from_any_directory() {
    let (node, directory) = (Node::start("--size 32M"), tempfile::tempdir().unwrap());
    std::fs::write(directory.path().join("key"), format!("\u{feff}{KEY}\r\n")).unwrap();
    let job = Job::new(&format!("--local 4M --store {} --key-file key", node.tcp));
    job.provide(&directory.path().join("key"));
    job.run("env", &["-C", "/", program("load.c").to_str().unwrap(), "scan", "12"]).paged();
}

#[test]
fn every_kind_of_end_frees_the_pages_without_the_grace_period() {
    let node = Node::start("--size 16M --grace 1h");
    let (load, store) = (program("load.c").display().to_string(), format!("--store {}", node.tcp));
    let fill = "x=$(head -c 5000000 /dev/zero | tr \\\\0 x)";
    for script in [
        format!("for _ in $(seq 20); do {load} fill 12; done"),
        format!("{fill}; exec true"),
        format!("{fill}; (:); kill -KILL $$"),
    ] {
        let outcome = job(&store).run("bash", &["-c", &script]);
        assert!(outcome.stat("pages_out") > 0 && !outcome.stderr.contains("full"), "{outcome:?}");
        node.await_emptiness();
    }
}

#[test]
fn a_proxy_that_hangs_up_is_not_taken_for_an_exit() {
    let node = Node::start("--size 32M --grace 1h");
    let proxy = Proxy::to(&node.tcp);
    let outcome = keep(job(&format!("--store {}", proxy.url)), "idle", |pid| {
        kill(pid, Signal::SIGSTOP).unwrap();
        proxy.cut_all();
        eventually("the cut", || (node.status()["clients"][0]["connected"] == false).then_some(()));
        kill(pid, Signal::SIGCONT).unwrap();
    });
    assert_eq!(outcome.paged().stderr, "");
}
