//! `far drain`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use far_config::{Bytes, NodeUrl};
use far_remote::client;
use far_remote::wire::Status;

use crate::output;
use crate::shared_flags::ClientFlags;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A drain that loses no client for this long is explained.
const STALL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The node: tcp://HOST:PORT, rdma://ADDR:PORT or shm:PATH
    url: NodeUrl,
    /// Have the node take new clients again
    #[arg(long)]
    cancel: bool,
    #[command(flatten)]
    client: ClientFlags,
}

pub fn main(Args { url, cancel, client }: Args) -> Result<ExitCode> {
    let config = client.config()?;
    let mut status = client::drain(&url, &config, !cancel)?;
    if cancel {
        output::print(&format!("{url} takes new clients again\n"))?;
        return Ok(ExitCode::SUCCESS);
    }
    let (used, clients) = (Bytes::of_pages(status.pages_used as usize), status.clients.len());
    output::print(&format!("draining {url}; in use: {used}, clients: {clients}\n"))?;
    let mut unchanged_since = Some(Instant::now());
    while !status.clients.is_empty() {
        std::thread::sleep(POLL_INTERVAL);
        let (before, asked) = (status.clients.len(), Instant::now());
        status = client::status(&url, &config)?;
        // A node looks at all its tables to answer, and should not do that all the time.
        std::thread::sleep(4 * asked.elapsed().min(STALL));
        ensure!(status.draining, "the drain of {url} was cancelled, or the node was restarted");
        if status.clients.len() < before {
            unchanged_since = Some(Instant::now());
        } else if unchanged_since.take_if(|since| since.elapsed() > STALL).is_some() {
            output::print(&holders(&status))?;
        }
    }
    output::print(&format!("{url} is empty, and can be stopped\n"))?;
    Ok(ExitCode::SUCCESS)
}

fn holders(status: &Status) -> String {
    let lines = status.clients.iter().map(|client| {
        let (program, size) =
            (client.program.escape_debug(), Bytes::of_pages(client.pages_used as usize));
        format!(
            "waiting for {program} (process {} at {}), which holds {size}\n",
            client.pid, client.peer
        )
    });
    let rule = "A process leaves when it has copied its pages, or when it ends. To copy them it must be \
                running, and have --replicas other stores with room.\n";
    lines.chain([rule.into()]).collect()
}
