//! The neighbours that are served with a fault, because the program is about to reach them.

use far_sys::addr::{PageNo, Run};

use super::FaultServer;
use crate::pager::entry::Entry;

/// A blank page lies in a table that is filling at random if, of this many pages on each side of it,
const SURROUNDINGS: isize = 64;
/// so many have been touched. A fault costs as much as populating a dozen pages, so at about that
/// density the two are even. A sweep that skips pages has touched none on one side.
const TOUCHED: usize = 6;
/// A new mapping of up to this many pages is populated whole if it adjoins a page that was touched.
const SMALL_MAPPING: usize = 16;

impl FaultServer {
    /// The run to make writable. A sweep that has dirtied many pages will dirty the next ones too.
    pub(super) fn writes_around(&self, page: PageNo) -> Run {
        let (direction, behind) = self.momentum(page, Entry::is_writable);
        ahead(page, direction, behind.saturating_sub(2))
    }

    /// The run to populate. It ends with the window, as the next may be due a huge page.
    pub(super) fn first_touches_around(&self, page: PageNo) -> Run {
        let is_touched = |entry: Entry| !entry.is_blank();
        let is_filling = |direction| {
            let side = (1..=SURROUNDINGS).map(|step| page.offset(direction * step));
            side.filter(|&page| is_touched(self.pages.table.peek(page))).nth(TOUCHED - 1).is_some()
        };
        let mapping = self.newest_mapping.around(page).unwrap_or(Run::ALL);
        let bounds = mapping.intersect(page.window().pages());
        let adjoining = [mapping.start.offset(-1), mapping.end].into_iter();
        if mapping.len() <= SMALL_MAPPING.min(self.longest_run)
            && adjoining.map(|page| self.pages.table.peek(page)).any(is_touched)
        {
            return bounds;
        }
        let (direction, behind) = self.momentum(page, is_touched);
        let half = self.longest_run / 2;
        let run = match behind < half && is_filling(-direction) && is_filling(direction) {
            true => Run { start: page.offset(1 - half as isize), end: page + half },
            false => ahead(page, direction, behind),
        };
        run.intersect(bounds)
    }

    /// The direction in which the program seems to be sweeping, and how many pages it has left
    /// `behind` in that direction.
    fn momentum(&self, page: PageNo, behind: impl Fn(Entry) -> bool) -> (isize, usize) {
        let reach = self.longest_run as isize;
        let trail = |direction: isize| {
            let trail = (1..reach).map(|back| page.offset(-direction * back));
            (direction, trail.take_while(|&page| behind(self.pages.table.peek(page))).count())
        };
        std::cmp::max_by_key(trail(-1), trail(1), |&(_, length)| length)
    }

    /// Claims up to `most` pages of `wanted`, outwards from the faulting one while they are `suitable`.
    pub(super) fn claim_neighbours(
        &mut self,
        wanted: Run,
        most: usize,
        suitable: impl Fn(Entry) -> bool,
    ) {
        let page = self.claims[0].page;
        for direction in [1, -1] {
            let outwards = (1..).map(|step| page.offset(direction * step));
            let side = outwards.take_while(|&it| wanted.contains(it));
            let side = side.take(most + 1 - self.claims.len());
            self.claims.extend(side.map_while(|page| self.pages.claim(page, &suitable)));
        }
    }

    pub(super) fn sort_claims(&mut self) -> Run {
        self.claims.sort_unstable_by_key(|claim| claim.page);
        Run::new(self.claims[0].page, self.claims.len())
    }
}

/// `page`, and `count` more in that direction.
fn ahead(page: PageNo, direction: isize, count: usize) -> Run {
    Run::new(page.min(page.offset(direction * count as isize)), count + 1)
}
