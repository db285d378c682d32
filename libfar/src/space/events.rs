//! Brings the record of the address space up to date with the calls that bypassed libc.

use far_sys::addr::{PageNo, Run};
use far_sys::uffd::Event;
use far_sys::{maps, zones};

use super::Space;
use super::areas::Area;
use crate::twin::SHADOW;

impl Space {
    /// Takes in what the kernel has reported since this was last called.
    pub fn catch_up(&mut self) {
        if let Some(pager) = self.pager() {
            self.note_changes(pager.layout_changes());
        }
    }

    pub(super) fn note_changes(&mut self, events: Vec<Event>) {
        for event in events {
            match event {
                Event::Unmap(run) => self.vacate(None, run),
                // The kernel reports the unmapping of the old place by itself.
                Event::Remap { from, to } => {
                    let area = self.areas.at(from.start).unwrap_or_default();
                    self.occupy(to, Some(Area { far: true, ..area }));
                }
                Event::Remove(_) => {}
            }
        }
    }

    /// Finds the far memory that an `mremap` has added to a mapping, of which no event tells.
    pub(super) fn find_growth(&mut self) {
        let Some(pager) = self.pager() else { return };
        let ends = self.areas.far_within(Run::ALL).into_iter().map(|run| run.end);
        // The mapping that it was added to may be gone by now.
        let mappings =
            pager.delegate(maps::all).into_iter().flatten().filter(|vma| vma.is_anonymous);
        let is_unknown = |&page: &PageNo| {
            !self.areas.at(page).is_some_and(|area| area.far)
                && !zones::ALL.contains(page)
                && !SHADOW.contains(page)
        };
        let starts = ends.chain(mappings.map(|vma| vma.run.start)).filter(is_unknown);
        for run in pager.registered_from(starts.collect()) {
            let known = self.areas.within(run);
            self.occupy(
                run,
                Some(self.areas.at(run.start.offset(-1)).filter(|it| it.far).unwrap_or(Area::FAR)),
            );
            known
                .into_iter()
                .filter(|it| it.1.far)
                .for_each(|(part, area)| self.areas.set(part, Some(area)));
        }
    }
}
