//! `far keys`.

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use far_config::{Bytes, Config, RedisUrl, StoreUrl};
use far_redis::{Job, JobState, Jobs};

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The server: redis://HOST:PORT or rediss://HOST:PORT [default: the one in FAR_STORE]
    url: Option<String>,
    /// Delete the keys of this job
    #[arg(long, value_name = "JOB", conflicts_with = "json")]
    clear: Option<String>,
    /// Even if it is running, in which case it dies of SIGBUS
    #[arg(long, requires = "clear")]
    force: bool,
    /// Print one JSON array
    #[arg(long)]
    json: bool,
    /// How long to wait for an answer [default: 10s] [env: FAR_TIMEOUT]
    #[arg(long, value_name = "TIME", value_parser = far_config::duration)]
    timeout: Option<Duration>,
}

pub fn main(Args { url, clear, force, json, timeout }: Args) -> Result<ExitCode> {
    let config = Config::from_variables(std::env::vars_os())?;
    let config = Config { timeout: timeout.or(config.timeout), ..config };
    // Not parsed by clap, which would print the password with its complaint.
    let url = match url {
        Some(url) => url.trim().parse().map_err(|error| anyhow!("not a Redis server; {error}"))?,
        None => {
            only_server(&config).context("name one server, as in `far keys redis://HOST:PORT`")?
        }
    };
    let server = Jobs::on(&url, &config)?;
    let jobs = server.list()?;
    let text = match clear {
        None if json => serde_json::to_string_pretty(&jobs)? + "\n",
        None => table(&jobs),
        Some(name) => {
            let job = jobs.iter().find(|job| job.job == name.trim());
            let job =
                job.with_context(|| format!("{url} has no job {name:?}; `far keys` lists them"))?;
            let Job { job: name, keys, state, .. } = job;
            ensure!(
                force || *state != JobState::Running,
                "the job {name} is running; end it, or give --force"
            );
            server.clear(job)?;
            format!("cleared {name}; keys: {keys}, size: {}\n", Bytes::of_pages(job.pages as usize))
        }
    };
    output::print(&text)?;
    Ok(ExitCode::SUCCESS)
}

fn only_server(config: &Config) -> Option<RedisUrl> {
    let mut servers = config.stores().iter().filter_map(|url| match url {
        StoreUrl::Redis(url) => Some(url.clone()),
        _ => None,
    });
    servers.next().filter(|_| servers.next().is_none())
}

fn table(jobs: &[Job]) -> String {
    let row = |[job, state, keys, size, processes, hosts, programs]: [&str; 7]| {
        let line = format!(
            "{job:<12}  {state:<7} {keys:>8} {size:>10} {processes:>9}  {hosts:<15} {programs}"
        );
        output::printable(line.trim_end()) + "\n"
    };
    let list =
        |names: &BTreeSet<String>| Vec::from_iter(names.iter().map(String::as_str)).join(",");
    let rows = jobs.iter().map(|job| {
        let (state, size) =
            (format!("{:?}", job.state).to_lowercase(), Bytes::of_pages(job.pages as usize));
        let [keys, processes] = [job.keys, job.processes].map(|count| count.to_string());
        row([
            &job.job,
            &state,
            &keys,
            &size.to_string(),
            &processes,
            &list(&job.hosts),
            &list(&job.programs),
        ])
    });
    [row(["JOB", "STATE", "KEYS", "SIZE", "PROCESSES", "HOSTS", "PROGRAMS"])]
        .into_iter()
        .chain(rows)
        .collect()
}
