//! The things under test, and the C programs that they are tested with.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, Once, PoisonError};
use std::{env, fs};

/// The top of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn target() -> PathBuf {
    env::current_exe().unwrap().ancestors().nth(3).unwrap().to_owned()
}

/// For a command that runs cargo. Build scripts watch some of the variables that cargo gives a
/// test, and would have everything built again.
pub fn outside_cargo(command: &mut Command) -> &mut Command {
    let is_watched =
        |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
    env::vars()
        .filter(|(name, _)| is_watched(name))
        .fold(command, |command, (name, _)| command.env_remove(name))
}

fn build_workspace(targets: &[&str]) {
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args(["build", "--release", "--workspace", "--quiet"])
        .args(targets)
        .current_dir(repository());
    assert!(outside_cargo(&mut cargo).status().unwrap().success(), "the release build failed");
}

/// A file of the release build, which is brought up to date first.
pub fn artifact(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    BUILD.call_once(|| build_workspace(&[]));
    target().join("release").join(name)
}

/// One of libfar's Rust examples.
pub fn example(name: &str) -> PathBuf {
    build_workspace(&["--example", name]);
    artifact("examples").join(name)
}

/// The `far` command.
pub fn far() -> Command {
    Command::new(artifact("far"))
}

/// Compiles a file of `tests/programs`. A line `// cc: FLAGS` in it adds to the compiler's flags.
pub fn program(file: &str) -> PathBuf {
    static BUILT: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    let source = repository().join("tests/programs").join(file);
    let binary = target().join("programs").join(file).with_extension("");
    let mut built = BUILT.lock().unwrap_or_else(PoisonError::into_inner);
    if !built.contains(&binary) {
        let text = fs::read_to_string(&source).unwrap();
        let flags = text.lines().filter_map(|line| line.strip_prefix("// cc: "));
        let partial = binary.with_extension(std::process::id().to_string());
        fs::create_dir_all(binary.parent().unwrap()).unwrap();
        let mut cc = Command::new(if file.ends_with(".cc") { "c++" } else { "cc" });
        cc.args(["-O1", "-g", "-Wall", "-Werror", "-fno-builtin", "-D_GNU_SOURCE", "-pthread"])
            .arg(&source);
        cc.args(flags.flat_map(str::split_whitespace)).arg("-o").arg(&partial);
        assert!(cc.status().unwrap().success(), "{file} does not compile");
        fs::rename(partial, &binary).unwrap();
        built.insert(binary.clone());
    }
    binary
}
