//! `fork`. The child gets the resident pages from the kernel, and the rest from a snapshot.

use super::areas::Area;
use super::{Space, State};
use crate::pager::{Bequest, StartError};
use far_sys::addr::Run;
use far_sys::diag;
use far_sys::mm::{self, Hint};

/// A fork that is under way.
pub struct Fork(Option<Result<Bequest, StartError>>);

impl Space {
    fn inherited(&self) -> Vec<Run> {
        let areas = self.areas.within(Run::ALL).into_iter();
        areas.filter(|(_, area)| area.far && !area.dont_fork).map(|(run, _)| run).collect()
    }

    /// Runs last before the fork. The child will touch `early` before it has a pager.
    pub fn prepare_fork(&mut self, early: Vec<Run>) -> Fork {
        let Some(pager) = self.pager() else { return Fork(None) };
        // Once while there is room to be had, and again when nothing more can leave.
        self.bring_in(early.iter().copied(), false);
        let bequest = pager.prepare_fork().and_then(|bequest| {
            self.bring_in(early, false);
            self.inherited().into_iter().try_for_each(|run| mm::hint(run, Hint::DoFork))?;
            Ok(bequest)
        });
        if let Err(error) = &bequest {
            self.hide_from_children();
            diag::warn(format_args!(
                "a child of fork gets no far memory, and dies if it uses any: {error}"
            ));
        }
        Fork(Some(bequest))
    }

    fn hide_from_children(&self) {
        self.inherited().into_iter().for_each(|run| _ = mm::hint(run, Hint::DontFork));
    }

    /// Runs first in the parent afterwards.
    pub fn resume_parent(&mut self, fork: Fork) {
        drop(fork);
        self.hide_from_children();
        self.pager().inspect(|pager| pager.resume());
    }

    /// Runs first in the child. Returns false if the child has no far memory and no runtime.
    pub fn resume_child(&mut self, fork: Fork) -> bool {
        self.locking_future = false;
        let (bequest, budget) = match (fork.0, self.state) {
            (Some(Ok(bequest)), State::Paging(_, budget)) => (bequest, budget),
            (outcome, _) => return outcome.is_none(),
        };
        let pager = bequest.start_child(self.config, budget).unwrap_or_else(|error| {
            diag::fatal(format_args!("a child of fork cannot reach its far memory: {error}"))
        });
        self.state = State::Paging(pager, budget);
        let areas = self.areas.within(Run::ALL);
        pager.inherit(&self.inherited());
        for (run, Area { far, dont_fork, wipe_on_fork }) in areas {
            if far && (dont_fork || wipe_on_fork) {
                pager.fence(run).forget(run);
            }
            if dont_fork {
                self.vacate(None, run);
            }
        }
        if let Err(errno) = pager.register(self.inherited()) {
            diag::fatal(format_args!("a child of fork cannot page its far memory ({errno})"));
        }
        self.hide_from_children();
        pager.resume();
        true
    }
}
