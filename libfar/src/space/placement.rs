//! Where a far mapping goes if the program names no address.
//!
//! Mappings go upwards, so that a heap that is filled and swept in order makes one stream. But Ruby
//! maps twice what it needs and keeps the upper half, which leaves no gaps only if they go downwards as
//! the kernel's do. With gaps, each piece would take one of the kernel's 65,530 mappings.

use far_sys::addr::{Run, WINDOW_PAGES};

use super::region::{self, Zone};
use super::vacancies::Vacancies;

pub(super) struct Placement {
    pub zone: Zone,
    latest: Run,
    /// The length of the mappings that go downwards, if any do.
    downward: Option<usize>,
}

impl Placement {
    pub(super) fn new() -> Self {
        Self { zone: Zone::new(region::MAPPINGS), latest: Run::default(), downward: None }
    }

    /// Takes a vacancy.
    pub(super) fn place(&mut self, pages: usize) -> Option<Run> {
        let Self { zone, downward, .. } = self;
        let take = |vacancies: &mut Vacancies| match pages {
            WINDOW_PAGES.. => vacancies.take(pages, WINDOW_PAGES),
            _ if *downward == Some(pages) => vacancies.take_last(pages),
            _ => vacancies.take(pages, 1),
        };
        self.latest = take(&mut zone.vacancies).or_else(|| {
            let blocks = zone.next_blocks(pages.min(region::REGION.len()))?;
            zone.vacancies.add(blocks);
            take(&mut zone.vacancies)
        })?;
        Some(self.latest)
    }

    /// The kernel has unmapped `run`.
    pub(super) fn vacate(&mut self, run: Run) {
        if run.start == self.latest.start && 2 * run.len() == self.latest.len() {
            self.downward = Some(self.latest.len());
        }
        self.zone.vacancies.add(run.intersect(self.zone.extent));
    }
}
