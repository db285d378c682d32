//! The counters, for a program to read while it runs.

use super::{Error, Handle};

macro_rules! statistics {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// The counters of the job: this process, its forked children, and under `far run` all of
        /// the job's other processes. Each has the name of its key in `--stats-json`.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Statistics {
            $($(#[$doc])* pub $name: u64,)*
        }

        /// The counters as they are now.
        pub fn statistics() -> Result<Statistics, Error> {
            let handle = Handle::get()?;
            let read = |key: &str| {
                let missing = || Error::Start(format!("the runtime has no counter {key}"));
                handle.statistic(key.as_bytes()).ok_or_else(missing)
            };
            Ok(Statistics { $($name: read(stringify!($name))?,)* })
        }
    };
}

statistics! {
    /// The budget for far memory in RAM.
    budget_bytes,
    /// The most far memory that any one process has held in RAM.
    peak_local_bytes,
    /// Times a thread waited for a page from the store.
    remote_faults,
    /// Pages read from the store.
    pages_in,
    /// Pages written to the store.
    pages_out,
    /// Pages read ahead of use.
    pages_prefetched,
    /// Accesses that went to a line in the store instead of faulting.
    line_accesses,
    /// Pages brought in because their lines were in heavy use.
    pages_promoted,
}
