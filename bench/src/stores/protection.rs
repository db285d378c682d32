//! A scan at half its memory, with and without checksums or encryption.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::node::{Node, far};

const WORDS: u64 = 128 << 17;
const PAIRS: usize = 41;

/// The program: prints how many seconds its passes took.
pub fn scan() -> Result<()> {
    let (words, started) = (Vec::from_iter(0..WORDS), Instant::now());
    for _ in 0..3 {
        ensure!(std::hint::black_box(&words).iter().sum::<u64>() == WORDS * (WORDS - 1) / 2);
    }
    println!("{}", started.elapsed().as_secs_f64());
    Ok(())
}

fn seconds(store: &str, flag: &str, setting: &str) -> Result<f64> {
    let mut job = far()?;
    job.args(["run", "--local", "64M", "--store", store, flag, setting, "--"]);
    let output = job.arg(std::env::current_exe()?).args(["stores", "scan"]).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}

/// `flag` is the one to turn on and off.
pub fn main(flag: &str) -> Result<()> {
    let node = Node::start("2G")?;
    println!("\nTime of a scan with {flag} on over that with it off, in {PAIRS} pairs of runs.\n");
    for (name, store) in [("mem:", "mem:".into()), ("tcp://", node.tcp.to_string())] {
        let pair = |number: usize| match number % 2 {
            0 => Ok(seconds(&store, flag, "on")? / seconds(&store, flag, "off")?),
            _ => Ok(1.0 / (seconds(&store, flag, "off")? / seconds(&store, flag, "on")?)),
        };
        let mut ratios = (0..PAIRS).map(pair).collect::<Result<Vec<_>>>()?;
        ratios.sort_by(f64::total_cmp);
        let [low, middle, high] = [1, 2, 3].map(|quarter| ratios[PAIRS * quarter / 4]);
        println!("{name:7} median {middle:.3}, quartiles {low:.3} and {high:.3}");
    }
    Ok(())
}
