//! A memory node on loopback, for as long as a benchmark needs it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail};

pub struct Node {
    process: Child,
    pub url: String,
}

impl Node {
    /// Starts the `far` that lies beside this program.
    pub fn start(listen: &str, bytes: usize) -> Result<Self> {
        let far = std::env::current_exe()?.with_file_name("far");
        let process = Command::new(&far)
            .args(["serve", "--listen", listen, "--size", &bytes.to_string()])
            .stderr(Stdio::piped())
            .spawn()
            .with_context(|| {
                format!("cannot run {far:?}; build it with `cargo build --release`")
            })?;
        let mut node = Self { process, url: String::new() };
        let mut log = String::new();
        for line in BufReader::new(node.process.stderr.take().expect("piped")).lines() {
            log = line?;
            if let Some((_, url)) = log.split_once("listening on ") {
                node.url = url.trim().to_owned();
                return Ok(node);
            }
        }
        bail!("the memory node did not start: {log}")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
