//! The start and end of a job: its statistics and its recording.
//!
//! `far run` leads a job from outside, and so outlives a crash. With a bare `LD_PRELOAD`, the first
//! process leads it.

use std::error::Error;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::stats::{Published, Stats};
use crate::store;
use far_config::Config;
use far_policy::trace;
use far_sys::critical_section::Undisturbed;
use far_sys::diag;

/// A file that the job was asked for and that cannot be written.
#[derive(Debug, thiserror::Error)]
#[error("cannot write {path:?}: {source}")]
pub struct JobError {
    path: PathBuf,
    source: io::Error,
}

fn at<T>(path: &Path, result: io::Result<T>) -> Result<T, JobError> {
    result.map_err(|source| JobError { path: path.to_owned(), source })
}

/// The job that this process leads from inside, and the process's id, which a child's differs from.
static LED: Mutex<Option<(&Job, &Config, u32)>> = Mutex::new(None);

/// The counters for this process: those of a job that it begins, if it `may_lead` and one is
/// wanted, or else those of the job that it is in.
pub fn take_part(
    config: &'static Config,
    may_lead: bool,
) -> Result<(&'static Stats, Option<&'static Job>), Box<dyn Error>> {
    let job = (may_lead && Job::is_wanted(config)).then(|| Job::begin(config)).transpose()?;
    let job = job.map(|job| &*Box::leak(Box::new(job)));
    *LED.lock().unwrap() = job.map(|job| (job, config, std::process::id()));
    if let Some(job) = job {
        return Ok((&job.stats, Some(job)));
    }
    let joined = config.job.as_deref().and_then(Stats::join);
    Ok((Box::leak(Box::new(joined.map_or_else(Stats::unpublished, Ok)?)), None))
}

/// Ends the job that [`take_part`] began in this process, if it did.
pub fn end_if_led() {
    let led = LED.try_lock().ok().and_then(|led| *led);
    if let Some((job, config, _)) = led.filter(|&(.., leader)| leader == std::process::id()) {
        let _inside = Undisturbed::begin();
        job.end(config).unwrap_or_else(diag::warn);
    }
}

/// A job that has something to do when it ends.
pub struct Job {
    /// Its counters.
    pub stats: Stats,
    published: Published,
}

impl Job {
    /// Whether a job with these settings needs a leader.
    pub fn is_wanted(config: &Config) -> bool {
        config.stats
            || config.stats_json.is_some()
            || config.trace.is_some()
            || store::outlives_jobs(config)
    }

    /// Creates the job's files, so that a bad path shows before any work is done.
    pub fn begin(config: &Config) -> Result<Self, JobError> {
        if let Some(path) = &config.stats_json {
            at(path, File::options().append(true).create(true).open(path))?;
        }
        if let Some(path) = &config.trace {
            at(path, trace::file::create(path, config.budget()))?;
        }
        let (stats, published) = at(Path::new("the statistics"), Stats::publish())?;
        Ok(Self { stats, published })
    }

    /// The value of [`far_config::JOB_VARIABLE`] for the job's processes.
    pub fn locator(&self) -> &str {
        &self.published.locator
    }

    /// Clears the stores, reports the statistics and closes the recording.
    pub fn end(&self, config: &Config) -> Result<(), JobError> {
        for error in store::end_job(config, self.locator()) {
            diag::warn(format_args!(
                "the job's pages stay until another job removes them: {error}"
            ));
        }
        if config.stats {
            diag::warn(self.stats.table());
        }
        if let Some(path) = &config.trace {
            at(path, trace::file::finish(path))?;
        }
        let Some(path) = &config.stats_json else { return Ok(()) };
        at(path, fs::write(path, format!("{:#}\n", self.stats.json())))
    }
}
