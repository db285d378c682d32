//! `far doctor`.

mod machine;
mod store;

use std::process::ExitCode;

use anyhow::Result;
use far_config::{Config, Opt};

use crate::output;
use crate::shared_flags::ClientFlags;

#[derive(clap::Args)]
pub struct Args {
    /// A store to try, as for `far run --store` [default: FAR_STORE, or else the default store]
    store: Vec<std::ffi::OsString>,
    #[command(flatten)]
    client: ClientFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Fine,
    /// Jobs run, with some limit.
    Warning,
    /// Jobs cannot run.
    Failure,
}

/// One line of the report.
struct Finding {
    verdict: Verdict,
    topic: &'static str,
    text: String,
    /// Where each fix applies, and the fix.
    fixes: Vec<(&'static str, String)>,
}

impl Finding {
    fn new(verdict: Verdict, topic: &'static str, text: impl ToString) -> Self {
        Self { verdict, topic, text: text.to_string(), fixes: Vec::new() }
    }

    fn fix(mut self, place: &'static str, fix: impl ToString) -> Self {
        self.fixes.push((place, fix.to_string()));
        self
    }

    fn lines(&self) -> String {
        let verdict = ["ok", "warn", "FAIL"][self.verdict as usize];
        let first = format!("{verdict:<5}{:<13}{}", self.topic, self.text);
        let fixes = self.fixes.iter().map(|(place, fix)| format!("{:18}{place}: {fix}", ""));
        [first].into_iter().chain(fixes).map(|line| output::printable(&line) + "\n").collect()
    }
}

impl Args {
    fn config(self) -> Result<Config> {
        let mut config = self.client.config()?;
        if !self.store.is_empty() {
            config.stores.clear();
        }
        let option = Opt::for_variable("FAR_STORE").expect("it is in the table");
        self.store.iter().try_for_each(|url| option.apply(&mut config, "the store", url))?;
        Ok(config)
    }
}

pub fn main(args: Args) -> Result<ExitCode> {
    let config = args.config()?;
    let stores = config.stores().iter().flat_map(|url| store::examine(url, &config));
    let together = std::iter::once_with(|| store::examine_together(&config)).flatten();
    let mut worst = Verdict::Fine;
    for finding in machine::examine(&config).into_iter().chain(stores).chain(together) {
        output::print(&finding.lines())?;
        worst = worst.max(finding.verdict);
    }
    if worst == Verdict::Failure {
        output::print("\nJobs cannot run until each FAIL is fixed.\n")?;
        return Ok(ExitCode::FAILURE);
    }
    output::print("\nReady. Next: far run -- COMMAND...\n")?;
    Ok(ExitCode::SUCCESS)
}
