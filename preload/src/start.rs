//! The library's constructor and destructor. Until the first has run, every call is forwarded.

use std::env;
use std::error::Error;
use std::sync::{Once, OnceLock};

use libfar::config::{self, Config, JOB_VARIABLE};
use libfar::os::diag;
use libfar::os::gate::Undisturbed;
use libfar::runtime;
use libfar::runtime::job::Job;
use libfar::stats::Stats;

use crate::{heap, io, mapping, process};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = begin_once;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = end;

/// The job that this process leads, if it was started without `far run`.
static LED: OnceLock<(Job, &Config, u32)> = OnceLock::new();

pub extern "C" fn begin_once() {
    static ONCE: Once = Once::new();
    ONCE.call_once(begin);
}

fn begin() {
    let inside = Undisturbed::begin();
    std::panic::set_hook(Box::new(|panic| diag::fatal(format_args!("internal error: {panic}"))));
    process::register_fork_handlers();
    io::resolve();
    mapping::resolve();
    let config = configure().unwrap_or_else(|error| {
        diag::warn(error);
        // SAFETY: always safe. 125 is what `far run` exits with for its own failures.
        unsafe { libc::_exit(125) }
    });
    drop(inside);
    heap::begin(config);
}

fn configure() -> Result<&'static Config, Box<dyn Error>> {
    let config = &*Box::leak(Box::new(Config::from_variables(env::vars_os())?));
    let locator = env::var(JOB_VARIABLE).ok();
    if locator.is_none() {
        config::unknown_variables(env::vars_os().map(|(name, _)| name))
            .into_iter()
            .for_each(diag::warn);
    }
    // A leader that calls exec is still the leader.
    let leads = locator.as_deref().is_none_or(Stats::was_published_here);
    let stats = if leads && Job::is_wanted(config) {
        let job = Job::begin(config)?;
        // SAFETY: constructors run before the program can start a thread.
        unsafe { env::set_var(JOB_VARIABLE, job.locator()) };
        &LED.get_or_init(|| (job, config, std::process::id())).0.stats
    } else {
        let joined = locator.as_deref().and_then(Stats::join);
        Box::leak(Box::new(joined.map_or_else(Stats::unpublished, Ok)?))
    };
    runtime::init(config, stats, !leads)?;
    Ok(config)
}

extern "C" fn end() {
    if let Some((job, config, _)) = LED.get().filter(|(.., leader)| *leader == std::process::id()) {
        let _inside = Undisturbed::begin();
        job.end(config).unwrap_or_else(diag::warn);
    }
}
