//! What a program's seccomp filter means for its paging.

use far_sys::diag;
use far_sys::seccomp::{self, Filter};

use super::Space;
use crate::pager::{StartError, sandbox};

impl Space {
    /// Whether threads that the caller starts could be a pager.
    pub(super) fn check_seccomp(&self) -> Result<(), StartError> {
        let mut needed = sandbox::calls_to_start(self.config);
        let forbidden = needed.find(|call| !seccomp::allows(call.number, &call.args));
        forbidden.map_or(Ok(()), |call| Err(StartError::Forbidden(call.name)))
    }

    /// The caller is about to install a filter, on itself or `on_every_thread`.
    pub fn prepare_for_filter(&mut self, filter: &Filter, on_every_thread: bool) {
        let forbids = |call: &&seccomp::Call| !filter.allows(call.number, &call.args);
        if !on_every_thread {
            // Threads that exist already do not inherit it.
            if sandbox::calls_to_start(self.config).any(|call| forbids(&call)) {
                self.start();
            }
        } else if let Some(call) =
            self.pager().and(sandbox::calls_to_run(self.config).find(forbids))
        {
            diag::fatal(format_args!(
                "the program is putting a seccomp filter on every thread that forbids {}, which the \
                 pager needs; allow it, or run the program without far",
                call.name
            ));
        }
    }
}
