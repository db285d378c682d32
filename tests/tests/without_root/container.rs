//! The seccomp profile, loaded by libseccomp as a container runtime would.

use std::process::Command;

use far_tests::{Outcome, artifact, far, program, repository, run};

/// Runs a command as a container's root, who has neither `CAP_SYS_PTRACE` nor the device.
fn confined(command: &str) -> Outcome {
    let profile = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&profile, run(far().args(["setup", "--print-seccomp"])).succeeded().stdout)
        .unwrap();
    let script = format!(
        "mount --bind /dev/null /dev/userfaultfd
         exec setpriv --bounding-set -sys_ptrace /usr/bin/python3 {} {} {command}",
        repository().join("tests/workloads/confine.py").display(),
        profile.path().display()
    );
    run(Command::new("unshare").args(["--mount", "sh", "-ec", &script]).env("EXPECT_PAGED", "1"))
}

#[test]
fn jobs_page_under_it() {
    let cases =
        [("io.c", "sockets_and_pipes"), ("threads.c", "no_write_is_lost"), ("calls.c", "programs")];
    for (file, case) in cases {
        let command = format!(
            "{} run --local 4M -- {} {case}",
            artifact("far").display(),
            program(file).display()
        );
        assert!(confined(&command).succeeded().stderr.contains("user-mode page faults"));
    }
}

#[test]
fn it_still_confines() {
    let outcome = confined("unshare --user true");
    assert!(outcome.stderr.contains("unshare failed: Operation not permitted"), "{outcome:?}");
}
