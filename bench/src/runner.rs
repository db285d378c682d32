//! Starts programs, under far or not.

use std::env;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use crate::node::Node;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tempfile::TempDir;

/// What one run yields.
#[derive(Default, Serialize, Deserialize)]
pub struct Run {
    /// The same for every correct run.
    pub digest: String,
    pub seconds: f64,
    /// The CPU time of far's threads, where the workload can report it.
    pub pager_seconds: Option<f64>,
    pub requests_per_second: Option<f64>,
    pub request_p99_ms: Option<f64>,
    pub stats: Value,
}

/// Makes commands that run in a scratch directory, under far or not.
pub struct Launcher {
    pub directory: TempDir,
    flags: Option<Vec<String>>,
}

/// Another binary of this build.
pub fn sibling(name: &str) -> Result<PathBuf> {
    let path = env::current_exe()?.with_file_name(name);
    ensure!(path.is_file(), "{path:?} is missing; run `cargo build --release --workspace`");
    Ok(path)
}

/// Runs a command that must succeed, and returns what it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let output =
        command.stderr(Stdio::inherit()).output().with_context(|| format!("{command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

impl Launcher {
    pub fn plain() -> Result<Self> {
        Ok(Self { directory: tempfile::tempdir()?, flags: None })
    }

    pub fn far(local_kib: u64, store: &str, policy: &str) -> Result<Self> {
        let flags = [
            format!("--local={local_kib}K"),
            format!("--store={store}"),
            format!("--policy={policy}"),
        ];
        Ok(Self { flags: Some(flags.into()), ..Self::plain()? })
    }

    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
        let mut command = Command::new(&program);
        if let Some(flags) = &self.flags {
            command = Command::new(sibling("far")?);
            command.arg("run").args(flags).args(["--stats-json=stats", "--"]).arg(program);
        }
        command.current_dir(&self.directory);
        Ok(command)
    }

    /// Adds the job's statistics.
    pub fn complete(&self, run: Run) -> Result<Run> {
        let read = |_| {
            anyhow::Ok(serde_json::from_slice(&std::fs::read(
                self.directory.path().join("stats"),
            )?)?)
        };
        Ok(Run { stats: self.flags.as_ref().map_or(Ok(Value::Null), read)?, ..run })
    }

    /// Runs this binary's own `workload` or `probe`.
    pub fn run_self(&self, kind: &str, name: &str, mib: u64) -> Result<Run> {
        let printed =
            output(self.command(env::current_exe()?)?.args([kind, name, &mib.to_string()]))?;
        self.complete(serde_json::from_str(&printed)?)
    }
}

/// A child that is killed on drop.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn await_ready(what: &str, mut ready: impl FnMut() -> bool) -> Result<()> {
    let began = Instant::now();
    while !ready() {
        ensure!(began.elapsed() < Duration::from_secs(20), "{what} did not start");
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// The URL for a store's name, and the memory node that it needs, if any.
pub fn open_store(name: &str) -> Result<(String, Option<Node>)> {
    if !matches!(name, "tcp" | "shm") {
        return Ok((name.into(), None));
    }
    let node = Node::start("4G")?;
    Ok((if name == "tcp" { &node.tcp } else { &node.shm }.to_string(), Some(node)))
}
