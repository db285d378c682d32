//! Keeps the buffers of a system call in RAM, for a user whose system calls cannot fault.

use super::{pager, with_space};
use crate::pager::{Hold, Pager};
use far_sys::addr::Run;
use far_sys::thread;

/// Whether the buffers of system calls must be held with [`Buffers`].
#[inline]
pub fn needs_holds() -> bool {
    pager().is_some_and(Pager::user_mode_only) && !thread::is_inside()
}

/// Buffers that stay in RAM until this is dropped, for a system call that cannot fault.
#[derive(Default)]
pub struct Buffers {
    holds: [Option<Hold>; 16],
}

impl Buffers {
    /// Brings in a buffer that the kernel will read, or `write` to.
    pub fn add(&mut self, run: Run, write: bool) {
        let Some(pager) = pager().filter(|_| !run.is_empty() && run.start.0 > 0) else { return };
        match &mut self.holds {
            [.., Some(last)] => last.widen(run),
            holds => {
                *holds.iter_mut().find(|hold| hold.is_none()).expect("the last is free") =
                    pager.hold(run)
            }
        }
        if !run.pages().all(|page| pager.is_ready(page, write)) {
            with_space(move |space| space.bring_in([run], write));
        }
    }
}

pub(super) fn hold(run: Run, write: bool) -> Buffers {
    let mut buffers = Buffers::default();
    if needs_holds() {
        buffers.add(run, write);
    }
    buffers
}
