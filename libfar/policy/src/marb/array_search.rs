//! Looks for an array of pointers that stays local, so that no stream shows where the program is in it.
//!
//! The part that the program has passed gives it away: its pointers lead to pages that were missed one
//! after another. That part grows with each miss, so pages read here and there soon hit on it.

use far_sys::addr::PageNo;

use super::history::{History, PageId};
use super::indirect::{Sweep, address_in};
use super::miss_log::MissLog;
use crate::Memory;

/// So many words at one end of a page are looked at.
const WORDS: usize = 128;
/// So many of their pointers must lead to a page that was missed just after that of the one before.
const VOTES: usize = 6;
/// How many misses later counts as just after.
const NEAR: usize = 4;
/// A look costs a quarter of a miss. After each so many vain ones, one more miss goes by between two.
const LOOKS_PER_SLOWING: usize = 2048;
/// The most pages of the array that are read at one time to find where the program is.
const LONGEST_WALK: usize = 1024;
/// Steps of this share of the pages spread any number of looks evenly.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

#[derive(Default)]
pub(super) struct ArraySearch {
    /// Where it last looked, as a share of the pages.
    cursor: f64,
    vain: usize,
    /// The misses until its next look.
    resting: usize,
}

/// The direction in which the program has followed the pointers in `page`, if it has.
fn direction(page: PageNo, log: &MissLog, history: &History, memory: &dyn Memory) -> Option<isize> {
    let mut words = memory.read(page)?;
    [1, -1].into_iter().find(|_| {
        let targets = words.iter().take(WORDS).map(|&word| PageNo::containing(address_in(word)));
        let logged = Vec::from_iter(targets.filter_map(|page| log.find(page, history)));
        words.reverse();
        let gaps = logged.windows(2).filter_map(|pair| pair[1].since(pair[0]));
        gaps.filter(|gap| (1..=NEAR).contains(gap)).count() >= VOTES
    })
}

impl ArraySearch {
    /// Learns of a miss that nothing explains. Returns where in an array the program may be.
    pub(super) fn look(
        &mut self,
        log: &MissLog,
        history: &History,
        memory: &dyn Memory,
    ) -> Option<Sweep> {
        if self.resting > 0 {
            self.resting -= 1;
            return None;
        }
        self.vain += 1;
        self.resting = self.vain / LOOKS_PER_SLOWING;
        self.cursor = (self.cursor + GOLDEN_RATIO).fract();
        let page = history.page(PageId((self.cursor * history.footprint() as f64) as u32));
        let stride = direction(page, log, history, memory)?;
        let is_passed = |&page: &PageNo| direction(page, log, history, memory) == Some(stride);
        let further = (1..=LONGEST_WALK as isize).map(|step| page.offset(step * stride));
        let steps = further.take_while(is_passed).count();
        self.vain += steps;
        self.resting += steps;
        Some(Sweep::new(page.offset(steps as isize * stride), stride))
    }

    /// An array has been found, so the next may be worth a quick search too.
    pub(super) fn note_find(&mut self) {
        self.vain /= 2;
    }
}
