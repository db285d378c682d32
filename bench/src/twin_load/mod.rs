//! Twin-Load's benchmarks. Every far figure passes through an emulated MEC.
//!
//! A process has one runtime, so each measurement is made by a child, which prints a [`Figure`].

mod array;
mod graph;
pub mod gups;
mod paper;
mod random_access;

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(clap::Subcommand)]
pub enum Benchmark {
    /// HPC Challenge's RandomAccess, with most of the table in a store
    Gups(gups::Args),
    /// The paper's comparison on its all-resident emulation: GUPS, BFS and PageRank
    Paper(paper::Args),
    /// One measurement, for the two above
    #[command(hide = true)]
    Trial { json: String },
}

#[derive(Serialize, Deserialize)]
enum Trial {
    Gups(gups::Trial),
    Paper(paper::Trial),
}

/// What one trial found.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Figure {
    /// Updates, or edges.
    work: u64,
    time: Duration,
    /// Of the result, where there is one to compare.
    checksum: u64,
    pages_in: u64,
    line_accesses: u64,
}

impl Figure {
    fn nanos_each(&self) -> f64 {
        self.time.as_nanos() as f64 / self.work as f64
    }
}

impl Trial {
    fn in_child(&self) -> Result<Figure> {
        let mut child = Command::new(std::env::current_exe()?);
        child.args(["twin-load", "trial", &serde_json::to_string(self)?]).stderr(Stdio::inherit());
        let output = child.output().context("cannot start a trial")?;
        ensure!(output.status.success(), "a trial failed ({})", output.status);
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}

pub fn main(benchmark: Benchmark) -> Result<()> {
    match benchmark {
        Benchmark::Gups(args) => {
            print!("{}", gups::compare(&args)?);
            Ok(())
        }
        Benchmark::Paper(args) => paper::compare(&args),
        Benchmark::Trial { json } => {
            let figure = match serde_json::from_str(&json)? {
                Trial::Gups(trial) => trial.run()?,
                Trial::Paper(trial) => trial.run()?,
            };
            Ok(serde_json::to_writer(std::io::stdout(), &figure)?)
        }
    }
}
