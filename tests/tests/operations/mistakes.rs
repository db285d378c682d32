use std::net::TcpListener;

use far_tests::{far, run};

use crate::{assert_one_line, far_as};

#[test]
fn each_gets_one_line_with_the_cause_and_the_fix() {
    let listener = || TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = listener();
    let [in_use, down] =
        [&taken, &listener()].map(|it| format!("tcp://{}", it.local_addr().unwrap()));
    for (line, mentions) in [
        ("", ["no command", "far run -- COMMAND"]),
        ("run", ["no command", "far run -- COMMAND"]),
        ("docter", ["'docter'", "'doctor'"]),
        ("run --locl 1G -- true", ["'--locl'", "'--local'"]),
        ("run --local", ["value is required", "far run --help"]),
        ("run --local 0 -- true", ["--local \"0\"", "at least 1 MiB"]),
        ("run --local 1K -- true", ["--local \"1K\"", "at least 1 MiB"]),
        ("run --store node7:7400 -- true", ["not a store", "tcp://HOST:PORT"]),
        (&format!("run --store {down} -- true"), ["refused", "far serve"]),
        (&format!("status {down}"), ["refused", "far serve"]),
        ("status http://x", ["not a memory node", "tcp://HOST:PORT"]),
        ("doctor x", ["not a store", "tcp://HOST:PORT"]),
        ("serve", ["--listen", "--size"]),
        (&format!("serve --size 1M --listen {in_use}"), ["in use", "choose another"]),
        ("limit", ["<PID>", "far limit --help"]),
        ("limit 1 0", ["too small", "at least 1 MiB"]),
        ("limit 1 lots", ["not a size", "512M"]),
        ("limit 4194305 1G", ["no process 4194305", "far top"]),
        ("top --interval \x1b[2J", ["not a time", "10s"]),
    ] {
        assert_one_line(run(far().args(line.split_whitespace())), &mentions);
    }
    let unwritable = far_as(65534, &["run", "--store", "file:/etc", "--", "true"]);
    assert_one_line(unwritable, &["/etc", "Permission denied", "file:DIR"]);
}

#[test]
fn a_process_without_far_memory_cannot_be_limited() {
    let plain = far_tests::Running::start(std::process::Command::new("sleep").arg("60"));
    let outcome = run(far().args(["limit", &plain.pid().to_string(), "1G"]));
    assert_one_line(outcome, &["no far memory", "far top"]);
}
