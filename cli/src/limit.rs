//! `far limit`.

use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use far_config::{Bytes, MIN_LOCAL, Size};
use libfar::status_page::{Gauge, StatusPage};

use crate::{output, processes};

/// How long to wait for the processes to say that they have the new budget.
const DEADLINE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// A process of the job. Its descendants get the new budget too
    pid: u32,
    /// Far pages that each process may hold in RAM: 512M, 1.5G, 50%
    #[arg(allow_negative_numbers = true)]
    size: Size,
}

pub fn main(Args { pid, size }: Args) -> Result<ExitCode> {
    let size = Bytes::of_pages(size.resolve().pages());
    ensure!(size >= MIN_LOCAL, "that budget is too small; give at least {MIN_LOCAL}, as in 512M");
    let status_pages = status_pages_of_job(pid)?;
    for (pid, status_page) in &status_pages {
        let least = status_page.get(Gauge::LeastBudget);
        ensure!(least > Bytes(0), "process {pid} has a fixed budget; run it without --trace");
        ensure!(size >= least, "process {pid} needs room for its buffers; give at least {least}");
    }
    let before =
        Vec::from_iter(status_pages.iter().map(|(_, status_page)| status_page.get(Gauge::Budget)));
    status_pages.iter().for_each(|(_, status_page)| status_page.set(Gauge::WantedBudget, size));

    let began = Instant::now();
    for ((pid, status_page), before) in status_pages.iter().zip(before) {
        while status_page.get(Gauge::Budget) != size && began.elapsed() < DEADLINE {
            std::thread::sleep(Duration::from_millis(20));
        }
        let progress = match status_page.get(Gauge::Budget) {
            now if now == size => String::new(),
            now if now == before => " (not yet: it takes effect when the process runs)".into(),
            now => format!(" (at {now} so far)"),
        };
        output::print(&format!("process {pid}: budget {before} -> {size}{progress}\n"))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn status_pages_of_job(leader: u32) -> Result<Vec<(u32, StatusPage)>> {
    let mut status_pages = Vec::new();
    for pid in processes::family(leader) {
        match StatusPage::of_process(pid) {
            Ok(status_page) => {
                status_pages.extend(status_page.map(|status_page| (pid, status_page)))
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("only its owner or root may limit process {pid}; try sudo")
            }
            Err(_) if pid == leader => bail!("there is no process {pid}; `far top` lists the jobs"),
            // It has just ended.
            Err(_) => {}
        }
    }
    ensure!(
        !status_pages.is_empty(),
        "process {leader} has no far memory, nor have its children; `far top` lists those that do"
    );
    Ok(status_pages)
}
