//! `far serve`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use far_config::{self as config, HostPort, NodeUrl, Size};
use far_node::{Node, Settings};
use nix::sys::signal::{SigSet, Signal};
use tracing::{Level, info, warn};

use crate::shared_flags::KeyFlag;

#[derive(clap::Args)]
pub struct Args {
    /// Where to take clients: tcp://HOST:PORT, rdma://ADDR:PORT or shm:PATH. May repeat
    #[arg(long, value_name = "URL", required = true)]
    listen: Vec<NodeUrl>,
    /// How much RAM to lend: 64G, 50%. It is taken at once
    #[arg(long)]
    size: Size,
    /// The most that one client process may hold: 8G, or 25% of --size [default: no limit]
    #[arg(long, value_name = "SIZE")]
    quota: Option<Size>,
    #[command(flatten)]
    key: KeyFlag,
    /// How long to keep the pages of a client that is cut off, in case it comes back
    #[arg(long, value_name = "TIME", default_value = format!("{:?}", Settings::GRACE), value_parser = config::duration)]
    grace: Duration,
    /// Let rdma:// clients use ?mode=one-sided, in which they can read and write every page
    #[arg(long)]
    allow_one_sided: bool,
    /// Offer Prometheus metrics at http://HOST:PORT/metrics
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<HostPort>,
    /// How much to log on stderr: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: Level,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let Args { listen, size, quota, key, grace, allow_one_sided, metrics, log } = args;
    let (size, key) = (size.resolve(), key.config()?.key()?);
    let quota = quota.map(|quota| quota.of(|| size));
    let logger = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(log);
    // A log that nobody reads any more must not end the jobs that depend on this node.
    logger.with_target(false).log_internal_errors(false).init();

    // Blocked before there is another thread, so that they wait for this one.
    let endings = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    (endings | Signal::SIGHUP).thread_block().context("cannot block signals")?;
    let node = Node::start(Settings { listen, size, quota, key, grace, allow_one_sided, metrics })?;
    node.metrics_address().inspect(|address| info!("metrics are at http://{address}/metrics"));
    node.urls().iter().for_each(|url| info!("listening on {url}"));
    info!("lending {size}");

    let signal = endings.wait()?;
    let holders = Vec::from_iter(node.status().clients.into_iter().filter(|it| it.pages_used > 0));
    for client in &holders {
        let (pid, pages) = (client.pid, client.pages_used);
        warn!(id = client.id, program = ?client.program, pid, peer = client.peer, pages, "a client still holds pages");
    }
    info!("stopping on {signal}; clients that still hold pages: {}", holders.len());
    Ok(ExitCode::SUCCESS)
}
