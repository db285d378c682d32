//! The three ways to install far, each used from outside the checkout.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use far_tests::{Running, artifact, outside_cargo, program, repository};
use tempfile::TempDir;

/// Runs a script of `tests/install` in a directory that all users can read.
fn script(name: &str) {
    let directory = scratch();
    let mut command = Command::new("bash");
    command.args(["-eux", "-o", "pipefail"]).arg(repository().join("tests/install").join(name));
    command.current_dir(&directory).env("CHECKOUT", repository()).env("BUILT", artifact(""));
    command.env("CACHE", Path::new(env!("CARGO_TARGET_TMPDIR")).join("install"));
    fs::copy(program("load.c"), directory.path().join("load")).unwrap();
    let outcome =
        Running::start(outside_cargo(&mut command)).finish_within(Duration::from_secs(900));
    assert!(outcome.status.success(), "{}{}", outcome.stdout, outcome.stderr);
}

fn scratch() -> TempDir {
    tempfile::Builder::new().permissions(Permissions::from_mode(0o755)).tempdir().unwrap()
}

#[test]
fn cargo_installs_the_command_and_fetches_the_crate_by_git_url() {
    script("cargo.sh");
}

#[test]
fn the_package_installs_works_and_goes() {
    script("deb.sh");
}

#[test]
fn a_build_runs_from_a_path_that_ld_preload_cannot_name() {
    script("awkward-path.sh");
}
