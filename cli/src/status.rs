//! `far status`.

use std::process::ExitCode;

use anyhow::Result;
use far_config::{Bytes, NodeUrl};
use far_remote::wire::{ClientStatus, Status};

use crate::output;
use crate::shared_flags::ClientFlags;

#[derive(clap::Args)]
pub struct Args {
    /// The node: tcp://HOST:PORT, rdma://ADDR:PORT or shm:PATH
    url: NodeUrl,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    client: ClientFlags,
}

pub fn main(Args { url, json, client }: Args) -> Result<ExitCode> {
    let status = far_remote::client::status(&url, &client.config()?)?;
    let text = if json { serde_json::to_string_pretty(&status)? + "\n" } else { table(&status) };
    output::print(&text)?;
    Ok(ExitCode::SUCCESS)
}

fn table(status: &Status) -> String {
    let size = |pages: u64| Bytes::of_pages(pages as usize).to_string();
    let &Status { capacity_pages, pages_used, quota_pages, ref clients, .. } = status;
    let mut lines = vec![
        format!("capacity    {} ({capacity_pages} pages)", size(capacity_pages)),
        format!("pages_used  {pages_used} ({})", size(pages_used)),
        format!("quota       {}", quota_pages.map_or("none".into(), size)),
        format!("clients     {}", clients.len()),
    ];
    lines.extend(status.draining.then(|| "draining    yes".into()));
    let row = |[id, pages, used, pid, mode, peer, program]: [&str; 7]| {
        format!("{id:>4} {pages:>10} {used:>10} {pid:>8}  {mode:<14} {peer:<15} {program}")
    };
    if !clients.is_empty() {
        lines.extend([
            String::new(),
            row(["ID", "PAGES", "SIZE", "PID", "MODE", "PEER", "PROGRAM"]),
        ]);
    }
    for ClientStatus { id, program, pid, peer, mode, connected, pages_used } in clients {
        let program =
            format!("{}{}", program.escape_debug(), if *connected { "" } else { " (cut off)" });
        let [id, pages, pid] =
            [u64::from(*id), *pages_used, u64::from(*pid)].map(|n| n.to_string());
        lines.push(row([&id, &pages, &size(*pages_used), &pid, mode.name(), peer, &program]));
    }
    lines.join("\n") + "\n"
}
