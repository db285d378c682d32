//! With one copy of each page: the right bytes, or SIGBUS with a message that names the store.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use far_config::Config;
use far_store_contract as contract;
use far_tests::{artifact, eventually, program};
use libfar::store;
use nix::sys::signal::Signal;

use crate::rig::*;

#[test]
fn a_node_that_dies_freezes_or_is_cut_off_is_named() {
    let faults: [fn(&Node); 3] = [
        |node| node.process.signal(Signal::SIGKILL),
        |node| node.process.signal(Signal::SIGSTOP),
        |node| node.plug(false),
    ];
    scope(|scope| {
        for (fault, striped) in faults.into_iter().flat_map(|fault| [(fault, false), (fault, true)])
        {
            scope.spawn(move || {
                enter_private_network();
                let (node, mut struck) = (Node::on_own_host("--size 32M"), None);
                let other = if striped { "--store mem:" } else { "" };
                let outcome = keep(
                    job(&format!("--store {} {other} --timeout 2s", node.tcp)),
                    "busy",
                    |_| {
                        fault(&node);
                        struck = Some(Instant::now());
                    },
                );
                println!("it ended {:?} after the fault", struck.unwrap().elapsed());
                assert_sigbus(&outcome, &["lost the node", &node.tcp]);
            });
        }
    });
}

#[test]
fn a_node_that_freezes_for_less_than_the_timeout_costs_only_time() {
    let node = Node::start("--size 32M");
    let outcome = keep(job(&format!("--store {}", node.tcp)), "busy", |_| {
        node.process.signal(Signal::SIGSTOP);
        sleep(Duration::from_secs(1));
        node.process.signal(Signal::SIGCONT);
    });
    assert_eq!(outcome.paged().stderr, "");
}

#[test]
fn a_restarted_node_is_not_believed() {
    enter_private_network();
    let node = Node::at("127.0.0.1:7400", "--size 32M");
    let mut successor = None;
    let outcome = keep(job("--store tcp://127.0.0.1:7400 --checksums off"), "idle", |_| {
        drop(node);
        successor = Some(Node::at("127.0.0.1:7400", "--size 32M"));
    });
    assert_sigbus(&outcome, &["tcp://127.0.0.1:7400", "restarted"]);
}

#[test]
fn a_flipped_bit_is_caught_in_either_direction() {
    let node = Node::start("--size 64M");
    for direction in [Direction::ToServer, Direction::ToClient] {
        let proxy = Proxy::to(&node.tcp);
        proxy.flip_a_bit(direction);
        let outcome =
            keep(job(&format!("--store {} --policy readahead", proxy.url)), "idle", |_| ());
        // A prefetch that fails is tried again when the program asks, and the node's copy is sound.
        if !(matches!(direction, Direction::ToClient) && outcome.status.success()) {
            assert_sigbus(&outcome, &[&proxy.url, "checksum"]);
        }
    }
    // The control: it is the checksum that catches it.
    let proxy = Proxy::to(&node.tcp);
    proxy.flip_a_bit(Direction::ToServer);
    let unchecked = keep(job(&format!("--store {} --checksums off", proxy.url)), "idle", |_| ());
    assert!(unchecked.stderr.contains("is wrong"), "{unchecked:?}");
}

#[test]
fn connections_that_keep_breaking_lose_and_leak_nothing() {
    let node = Node::start("--size 128M --grace 2s");
    let proxy = Proxy::to(&node.tcp);
    proxy.cut_within(3 << 20);
    let outcome = keep(job(&format!("--store {}", proxy.url)), "forking", |_| {
        for round in 1..=5 {
            eventually("cuts", || (proxy.cuts() >= 10 * round).then_some(()));
            proxy.cut_all();
        }
        // It is still there when the grace period after the last cut is over.
        proxy.cut_within(0);
        sleep(Duration::from_secs(3));
    });
    assert_eq!(outcome.paged().stderr, "");
    assert_eq!(node.status()["refusals"], 0);
    node.await_emptiness();
}

#[test]
fn no_request_takes_effect_twice_across_a_cut() {
    let node = Node::start("--size 32M --grace 60s");
    let proxy = Proxy::to(&node.tcp);
    let config = Config::from_variables(
        [("FAR_STORE", &*proxy.url), ("FAR_KEY", KEY)].map(|(a, b)| (a.into(), b.into())),
    );
    let open = || store::open(config.as_ref().unwrap()).unwrap();
    proxy.cut_within(1 << 20);
    (0..5).for_each(|seed| contract::behaves_like_a_model(open(), seed));
    let by_pages = proxy.cuts();
    proxy.cut_within(60 << 10);
    (0..30).for_each(|seed| contract::lines_behave_like_a_model(open(), seed));
    assert!(by_pages > 10 && proxy.cuts() > by_pages + 10);
    node.await_emptiness();
}

#[test]
fn a_full_node_or_quota_keeps_pages_local_with_one_warning() {
    for flags in ["--size 4M", "--size 32M --quota 4M"] {
        let node = Node::start(&format!("{flags} --grace 100ms"));
        for url in [&node.shm, &node.tcp] {
            let outcome = keep(job(&format!("--store {url}")), "busy", |_| {
                eventually("a full node", || (node.pages_used() == 1024).then_some(()));
            });
            let stderr = outcome.paged().stderr;
            assert!(stderr.lines().count() == 1 && stderr.contains("is full"), "{stderr}");
            node.await_emptiness();
        }
    }
}

#[test]
fn a_full_disk_keeps_pages_local_with_one_warning() {
    let (directory, load) = (tempfile::tempdir().unwrap(), program("load.c"));
    let [far, directory, load] =
        [&*artifact("far"), directory.path(), &load].map(|it| it.display().to_string());
    let output = shell(&format!(
        "unshare --mount sh -c 'mount -t tmpfs -o size=3M none {directory} &&
         {far} run --local 4M --store file:{directory} -- {load} scan 12 2>&1'; {load} scan 12"
    ));
    let [warning, paged, plain] = Vec::from_iter(output.lines())[..] else { panic!("{output}") };
    assert!(warning.contains("is full") && paged == plain, "{output}");
}
