//! The pager's side of the [`crate::status_page`], and the notice to a job that thrashes.

use std::time::{Duration, Instant};

use super::Pager;
use super::residency::Residency;
use super::thrashing::{Period, Streak};
use crate::stats::{Counter, Reading};
use crate::status_page::Gauge;
use far_config::Bytes;
use far_sys::diag;

/// The control thread, in its role of keeping the status page current.
pub struct Monitor<'a> {
    pager: &'a Pager,
    streak: Streak,
    period_began: Instant,
    before: Reading,
}

impl<'a> Monitor<'a> {
    pub fn new(pager: &'a Pager) -> Self {
        let mut monitor = Self {
            pager,
            streak: Streak::default(),
            period_began: Instant::now(),
            before: pager.stats.own(),
        };
        monitor.update();
        monitor
    }

    pub fn update(&mut self) {
        let Pager { budget, stats, table, status_page, .. } = self.pager;
        // A recording holds only if its window stays as the file says.
        if self.pager.recording.is_none() {
            status_page.set(Gauge::LeastBudget, budget.least_size());
            if let wanted @ Bytes(1..) = status_page.get(Gauge::WantedBudget) {
                budget.move_towards(wanted);
            }
            self.look_for_thrashing();
        }
        status_page.set_reading(&stats.own());
        status_page.set(Gauge::Local, budget.used());
        status_page.set(Gauge::Budget, budget.size());
        if status_page.take_map_request() {
            let Residency { cells, mapped, far } = Residency::take(table);
            status_page.set_cells(&cells);
            status_page.set(Gauge::Far, far);
            status_page.set(Gauge::Mapped, mapped);
        }
    }

    fn look_for_thrashing(&mut self) {
        let Pager { stats, arrivals, .. } = self.pager;
        let length = self.period_began.elapsed();
        if stats.get(Counter::SuggestedBudgetBytes) > 0 {
            arrivals.stop();
        } else if length >= Duration::from_secs(1) {
            let now = stats.own();
            let added = now.since(&self.before);
            let (stalled, remote_faults) = (added.fault_time(), added.get(Counter::RemoteFaults));
            let period = Period { length, stalled, remote_faults };
            (self.period_began, self.before) = (Instant::now(), now);
            if let Some(pages) = self.streak.extend(period, arrivals) {
                self.suggest_budget(Bytes::of_pages(pages));
            }
        }
    }

    fn suggest_budget(&self, refetched: Bytes) {
        let Pager { budget, stats, table, .. } = self.pager;
        // Pages that never left RAM may be in use too, but no page can count twice.
        let in_use = budget.size().0 + refetched.0.min(Residency::take(table).far.0);
        let mebibytes = (in_use + in_use / 8).div_ceil(1 << 20);
        if stats.set_once(Counter::SuggestedBudgetBytes, mebibytes << 20) {
            let (pid, size) = (std::process::id(), budget.size());
            diag::warn(format_args!(
                "process {pid} is thrashing in {size}; an estimated --local {mebibytes}M would \
                 serve, or now: far limit {pid} {mebibytes}M"
            ));
        }
    }
}
