//! Free addresses in one zone of the extended region.

use std::collections::{BTreeMap, BTreeSet};

use far_sys::addr::{PageNo, Run};

/// Disjoint runs that do not touch.
#[derive(Default)]
pub(super) struct Vacancies {
    ends: BTreeMap<PageNo, PageNo>,
    by_length: BTreeSet<(usize, PageNo)>,
}

impl Vacancies {
    pub(super) const fn new() -> Self {
        Self { ends: BTreeMap::new(), by_length: BTreeSet::new() }
    }

    fn insert(&mut self, run: Run) {
        if !run.is_empty() {
            self.ends.insert(run.start, run.end);
            self.by_length.insert((run.len(), run.start));
        }
    }

    /// Takes out every vacancy that overlaps or touches `run`, and returns their hull with it.
    fn absorb(&mut self, run: Run) -> Run {
        let mut hull = run;
        while let Some((&start, &end)) = self.ends.range(..=run.end).next_back() {
            if end < run.start {
                break;
            }
            self.ends.remove(&start);
            self.by_length.remove(&(end - start, start));
            hull = Run { start: hull.start.min(start), end: hull.end.max(end) };
        }
        hull
    }

    /// Marks a run free, whether or not it was.
    pub(super) fn add(&mut self, run: Run) {
        let hull = self.absorb(run);
        self.insert(hull);
    }

    /// The vacancy that holds `page`.
    pub(super) fn around(&self, page: PageNo) -> Option<Run> {
        let (&start, &end) = self.ends.range(..=page).next_back()?;
        Some(Run { start, end }).filter(|run| run.contains(page))
    }

    /// Marks a run used, whether or not it was.
    pub(super) fn remove(&mut self, run: Run) {
        let hull = self.absorb(run);
        self.insert(Run { end: run.start, ..hull });
        self.insert(Run { start: run.end, ..hull });
    }

    /// The best fit for `pages` pages at a multiple of `alignment` pages.
    pub(super) fn take(&mut self, pages: usize, alignment: usize) -> Option<Run> {
        let fit = |&(length, start): &(usize, PageNo)| {
            let run = Run::new(PageNo(start.0.next_multiple_of(alignment)), pages);
            (run.end <= start + length).then_some(run)
        };
        let longer_than = |length| self.by_length.range((length, PageNo(0))..);
        // A hole just like this one is likely, but there is no end of near misses.
        let snug = longer_than(pages).take(8).find_map(fit);
        let run = snug.or_else(|| longer_than(pages + alignment - 1).find_map(fit))?;
        self.remove(run);
        Some(run)
    }

    /// The last `pages` pages of the best fit.
    pub(super) fn take_last(&mut self, pages: usize) -> Option<Run> {
        let &(length, start) = self.by_length.range((pages, PageNo(0))..).next()?;
        let run = Run::new(start + (length - pages), pages);
        self.remove(run);
        Some(run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_bitmap() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut vacancies, mut free) = (Vacancies::new(), [false; 128]);
            for _ in 0..200 {
                let run = Run::new(PageNo(rng.usize(..100)), rng.usize(1..20));
                let (run, now_free) = match rng.u8(..5) {
                    0 => (vacancies.remove(run), (run, false)).1,
                    1 => {
                        let Some(taken) = vacancies.take(run.len(), 4) else { continue };
                        assert!(
                            taken.start.0.is_multiple_of(4)
                                && taken.pages().all(|page| free[page.0])
                        );
                        (taken, false)
                    }
                    2 => {
                        let Some(taken) = vacancies.take_last(run.len()) else { continue };
                        assert!(!free[taken.end.0] && taken.pages().all(|page| free[page.0]));
                        (taken, false)
                    }
                    _ => (vacancies.add(run), (run, true)).1,
                };
                free[run.start.0..run.end.0].fill(now_free);
                let expected = Run::coalesce((0..128).filter(|&page| free[page]).map(PageNo));
                let actual = vacancies.ends.iter().map(|(&start, &end)| Run { start, end });
                assert!(actual.eq(expected), "seed {seed}");
                assert_eq!(vacancies.by_length.len(), vacancies.ends.len());
            }
        }
    }
}
