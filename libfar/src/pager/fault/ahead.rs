//! Has a fetcher populate the next block while the program fills this one, so that a program which
//! fills new memory in order, upwards or downwards, need not wait for its frames.
//!
//! The page by which it will enter each block is left blank. Its fault shows that it has come that far.

use far_policy::Place;
use far_sys::addr::Run;
use far_sys::uffd::Fault;

use super::FaultServer;
use crate::pager::fetch_queue::Job;

/// Where the end of the memory is not known, up to two blocks may be populated in vain. So this many
/// must have been filled.
const PROOF: usize = 8;

impl FaultServer {
    /// Follows up a first touch. Returns whether it has left records for the policy.
    pub(super) fn populate_ahead(&self, fault: Fault) -> bool {
        let (pages, length) = (self.pages, 2 << self.longest_run.ilog2());
        let direction = match fault.page.0 % length {
            _ if self.recording.is_some() => return false,
            0 => 1,
            last if last == length - 1 && fault.page.0 > 2 * length => -1,
            _ => return false,
        };
        let ahead = |steps: usize| fault.page.offset(direction * steps as isize);
        let behind = |steps: usize| fault.page.offset(-direction * steps as isize);
        // A page can be in use while the fetcher still has its claim, and so seems blank.
        let is_untouched = |page| pages.table.peek(page).place() == Place::Nowhere;
        let mapping = self.newest_mapping.around(fault.page);
        let proof = length * if mapping.is_some() { 1 } else { PROOF };
        if (1..=proof).step_by(length / 2).map(behind).any(is_untouched) {
            return false;
        }
        // A program that fits is not to start paging for pages that it may never touch.
        if (pages.budget.is_outgrown() || pages.budget.has_room_for(PROOF * length))
            && !self.huge_pages.is_eligible(ahead(length).window())
            && is_untouched(ahead(length))
        {
            let (first, last) = (ahead(length + 1), ahead(2 * length - 1));
            let next = Run::new(first.min(last), length - 1).intersect(mapping.unwrap_or(Run::ALL));
            self.fetches.push(Job::claim_blank(pages, next, fault.page));
        }
        let entered = (self.claims.len()..length).map(ahead).take_while(|&it| !is_untouched(it));
        self.tap.record(entered.filter_map(|page| pages.table.frame(page)), fault.thread, true);
        true
    }
}
