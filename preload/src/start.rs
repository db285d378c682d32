//! The library's constructor and destructor. Until the first has run, every call is forwarded.

use std::env;
use std::error::Error;
use std::sync::Once;

use far_config::{self as config, Config, JOB_VARIABLE};
use far_sys::diag;
use far_sys::gate::Undisturbed;
use libfar::runtime::{self, job};
use libfar::stats::Stats;

use crate::{heap, io, mapping, process};

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = begin_once;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = end;

pub extern "C" fn begin_once() {
    static ONCE: Once = Once::new();
    ONCE.call_once(begin);
}

fn begin() {
    let inside = Undisturbed::begin();
    std::panic::set_hook(Box::new(|panic| diag::fatal(format_args!("internal error: {panic}"))));
    process::register_fork_handlers();
    io::resolve();
    crate::detours::begin();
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
    let (stats, led) = job::take_part(config, leads)?;
    // SAFETY: constructors run once, and before the program can start a thread.
    unsafe {
        led.inspect(|job| env::set_var(JOB_VARIABLE, job.locator()));
        runtime::init(config, stats, !leads)?;
    }
    Ok(config)
}

extern "C" fn end() {
    job::end_if_led();
}
