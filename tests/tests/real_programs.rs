//! Debian's programs give the same results in a third of their peak memory.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use far_tests::{Job, Running, eventually, repository, run};
use nix::sys::signal::Signal;

const PYTHON: &str = "/usr/bin/python3";

fn workload(name: &str) -> PathBuf {
    repository().join("tests/workloads").join(name)
}

/// In `arguments`, `FILE` stands for a copy of `file`.
fn agrees(program: &str, arguments: &str, file: &Path) {
    let with = |file: &Path| arguments.replace("FILE", file.to_str().unwrap());
    let plain =
        run(Command::new("/usr/bin/time").args(["-f", "%M", program]).args(with(file).split(' ')))
            .succeeded();
    let peak_kib: u64 = plain.stderr.lines().last().unwrap().parse().unwrap();
    for job in [Job::new, Job::unprivileged] {
        let job = job(&format!("--local {}K", peak_kib / 3));
        let arguments = with(&job.provide(file));
        let outcome = job.run(program, &Vec::from_iter(arguments.split(' '))).paged();
        assert!(
            !plain.stdout.is_empty() && outcome.stdout == plain.stdout,
            "{} differs",
            outcome.command
        );
    }
}

#[test]
fn sort() {
    let (mut rng, file) = (fastrand::Rng::with_seed(1), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(
        &file,
        String::from_iter((0..1_000_000).map(|_| format!("{:020}\n", rng.u64(..)))),
    )
    .unwrap();
    std::fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    agrees("env", "LC_ALL=C sort -S 1G FILE", file.path());
}

#[test]
fn python() {
    for mode in ["dict", "fork", "numpy"] {
        agrees(PYTHON, &format!("FILE {mode}"), &workload("heap.py"));
    }
}

#[test]
fn sqlite() {
    agrees("sqlite3", "-batch -init FILE :memory: .quit", &workload("table.sql"));
}

#[test]
fn java() {
    agrees("java", "-Xmx300m FILE", &workload("Heap.java"));
}

#[test]
fn node() {
    agrees("node", "FILE", &workload("heap.js"));
}

#[test]
fn stress_ng() {
    for method in ["flip", "move-inv", "rand-sum", "galpat-0"] {
        let arguments = format!("--vm 2 --vm-bytes 64M --vm-method {method} --verify --timeout 2");
        let outcome =
            Job::new("--local 12M").run("stress-ng", &Vec::from_iter(arguments.split(' '))).paged();
        assert!(
            outcome.stderr.contains("successful run") && !outcome.stderr.contains("fail"),
            "{outcome:?}"
        );
    }
}

fn connect(socket: &Path) -> BufReader<UnixStream> {
    BufReader::new(eventually("the server", || UnixStream::connect(socket).ok()))
}

fn line(server: &mut BufReader<UnixStream>) -> String {
    let mut line = String::new();
    assert!(server.read_line(&mut line).unwrap() > 0, "the server has gone");
    line
}

fn ask(server: &mut BufReader<UnixStream>, request: &str) -> String {
    server.get_mut().write_all(format!("{request}\r\n").as_bytes()).unwrap();
    line(server)
}

#[test]
fn redis_saves_a_true_snapshot_under_writes() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("socket");
    let (path, place) = (socket.to_str().unwrap(), directory.path().to_str().unwrap());
    let arguments = [
        "--port",
        "0",
        "--unixsocket",
        path,
        "--dir",
        place,
        "--enable-debug-command",
        "yes",
        "--save",
        "",
    ];
    let mut digest = String::new();
    let exercise = |running: &Running| {
        let server = &mut connect(&socket);
        ask(server, "DEBUG POPULATE 60000 key 1500");
        digest = ask(server, "DEBUG DIGEST");
        assert!(ask(server, "BGSAVE").starts_with('+'));
        for key in 0..20000 {
            ask(server, &format!("SETRANGE key:{} 100 changed", key * 3));
        }
        running.await_output("Background saving terminated with success");
        assert_ne!(ask(server, "DEBUG DIGEST"), digest);
        running.signal(Signal::SIGTERM);
    };
    Job::new("--local 32M").run_while("redis-server", &arguments, exercise).paged();

    let plain = Running::start(Command::new("redis-server").args(arguments));
    plain.await_output("DB loaded from disk");
    assert_eq!(ask(&mut connect(&socket), "DEBUG DIGEST"), digest);
}

#[test]
fn memcached() {
    let directory = tempfile::tempdir().unwrap();
    let socket = directory.path().join("socket");
    let value = |key: u64| format!("{key:08}").repeat(500);
    let exercise = |running: &Running| {
        let server = &mut connect(&socket);
        for key in 0..25000 {
            assert_eq!(ask(server, &format!("set {key} 0 0 4000\r\n{}", value(key))), "STORED\r\n");
        }
        for key in (0..25000).map(|step| step * 7919 % 25000) {
            assert_eq!(ask(server, &format!("get {key}")), format!("VALUE {key} 0 4000\r\n"));
            let mut reply = String::new();
            server.take(4007).read_to_string(&mut reply).unwrap();
            assert!(reply == value(key) + "\r\nEND\r\n", "key {key}");
        }
        running.signal(Signal::SIGTERM);
    };
    let arguments = ["-u", "root", "-m", "256", "-s", socket.to_str().unwrap()];
    Job::new("--local 32M").run_while("memcached", &arguments, exercise).paged();
}
