use std::fs;
use std::process::Command;

use far_tests::{Running, artifact, eventually, far, program, run};

use crate::far_as;

#[test]
fn it_reports_on_each_topic_and_leaves_nothing() {
    let spill = tempfile::tempdir_in("/var/tmp").unwrap();
    let report = run(far().arg("doctor").env("TMPDIR", spill.path())).succeeded().stdout;
    let topics = Vec::from_iter(report.lines().filter_map(|line| line.strip_prefix("ok   ")));
    let topics = Vec::from_iter(topics.iter().filter_map(|line| line.split(' ').next()));
    let expected = "userfaultfd features library memory cgroup budget rdma memlock spill store";
    assert_eq!(topics.join(" "), expected, "{report}");
    assert!(report.contains(&format!("{}, with", spill.path().display())), "{report}");
    assert_eq!(fs::read_dir(&spill).unwrap().count(), 0);
}

#[test]
fn without_userfaultfd_it_fails_with_the_fixes_for_containers() {
    let outcome = run(Command::new(program("no_userfaultfd.c")).arg(artifact("far")).arg("doctor"));
    assert_eq!(outcome.status.code(), Some(1));
    for text in ["FAIL userfaultfd", "docker run --device /dev/userfaultfd", "Kubernetes: "] {
        assert!(outcome.stdout.contains(text), "{outcome:?}");
    }
}

#[test]
fn an_ordinary_user_hears_of_their_limits() {
    let report = far_as(65534, &["doctor", "file:/etc"]).stdout;
    let is_limited = fs::read("/proc/sys/vm/unprivileged_userfaultfd").unwrap() == b"0\n";
    assert_eq!(
        report.contains("sudo sysctl vm.unprivileged_userfaultfd=1"),
        is_limited,
        "{report}"
    );
    assert!(report.contains("FAIL store") && report.contains("FAR_STORE=file:DIR"), "{report}");
}

#[test]
fn it_times_a_node_and_names_one_that_is_down() {
    let node =
        Running::start(far().args(["serve", "--listen", "tcp://127.0.0.1:0", "--size", "1M"]));
    let log = node.await_output("lending");
    let url = log.split_whitespace().find(|word| word.starts_with("tcp://")).unwrap();
    let report = run(far().args(["doctor", url])).succeeded().stdout;
    assert!(report.contains(&format!("{url} loads a page in ")), "{report}");
    let status = run(far().args(["status", url])).succeeded().stdout;
    assert!(status.contains("pages_used  0 "), "{status}");

    drop(node);
    let outcome = run(far().args(["doctor", url]));
    assert!(!outcome.status.success() && outcome.stdout.contains("far serve"), "{outcome:?}");
}

#[test]
fn it_fails_where_the_stores_are_too_few_for_the_replicas() {
    let outcome = run(far().args(["doctor", "mem:"]).env("FAR_REPLICAS", "2"));
    assert_eq!(outcome.status.code(), Some(1), "{outcome:?}");
    assert!(outcome.stdout.contains("FAIL replicas"), "{outcome:?}");
}

#[test]
fn it_leaves_no_key_in_redis() {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (port, directory) = (port.to_string(), tempfile::tempdir().unwrap());
    let flags = ["--bind", "127.0.0.1", "--port", &port, "--save", ""];
    let _redis = Running::start(Command::new("redis-server").args(flags).current_dir(&directory));
    let keys = || run(Command::new("redis-cli").args(["-p", &port, "keys", "*"]));
    eventually("Redis", || keys().status.success().then_some(()));
    run(far().args(["doctor", &format!("redis://127.0.0.1:{port}")])).succeeded();
    assert_eq!(keys().stdout.trim(), "");
}
