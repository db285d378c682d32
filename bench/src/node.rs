//! A `far serve` for the length of a benchmark.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use far_config::{Config, NodeUrl};
use far_remote::client;
use far_remote::wire::Status;

/// The `far` of the same build.
pub fn far() -> Result<Command> {
    let mut far = Command::new(std::env::current_exe()?.with_file_name("far"));
    far.env_remove("FAR_KEY").env_remove("FAR_KEY_FILE");
    Ok(far)
}

/// A running node, which is killed on drop.
pub struct Node {
    /// Its address on loopback.
    pub tcp: NodeUrl,
    /// Its socket.
    pub shm: NodeUrl,
    process: Child,
    _directory: tempfile::TempDir,
}

impl Node {
    /// Starts one that lends `size`.
    pub fn start(size: &str) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let shm = NodeUrl::Shm(directory.path().join("node"));
        let mut process = far()?
            .args(["serve", "--size", size, "--listen", &shm.to_string()])
            .args(["--listen", "tcp://127.0.0.1:0"])
            .stderr(Stdio::piped())
            .spawn()
            .context("cannot start far; run `cargo build --release --workspace` first")?;
        let mut log =
            BufReader::new(process.stderr.take().expect("piped")).lines().map_while(Result::ok);
        let tcp = log.find_map(|line| line[line.find("tcp://")?..].parse().ok());
        Ok(Self {
            tcp: tcp.context("the node did not start")?,
            shm,
            process,
            _directory: directory,
        })
    }

    /// Asks it what it holds.
    pub fn status(&self) -> Result<Status> {
        Ok(client::status(&self.shm, &Config::default())?)
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
