//! Decides when a page that would come back write-protected is likely enough to be written.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use far_sys::addr::PageNo;

/// This many reads in a row must have been followed by a write.
const PROOF: usize = 8;
/// After that, one page in this many is still mapped write-protected, to see if the pattern lasts.
const TRUST: usize = 16;

/// Spots a program that reads each far page just before it writes to it, which would otherwise
/// cost it two faults a page wherever pages cannot simply be mapped writable.
#[derive(Default)]
pub(super) struct WritePredictor {
    /// The page last mapped write-protected, until it is written.
    on_trial: Option<PageNo>,
    streak: usize,
    trusted: usize,
}

impl WritePredictor {
    /// A read has faulted on `page`. Returns whether to map it writable all the same.
    pub(super) fn expects_write(&mut self, page: PageNo) -> bool {
        if self.on_trial.take().is_some() {
            self.streak = 0;
        }
        self.trusted = if self.streak >= PROOF { (self.trusted + 1) % TRUST } else { 0 };
        self.on_trial = (self.trusted == 0).then_some(page);
        self.trusted > 0
    }

    /// A write has faulted on a write-protected page.
    pub(super) fn note_write(&mut self, page: PageNo) {
        self.streak += usize::from(self.on_trial.take_if(|tried| *tried == page).is_some());
    }
}

/// How many pages of scattered prefetches may be mapped writable, though no write is foreseen. Each
/// write fault earns as many as it would have cost to check at their eviction.
#[derive(Default)]
pub(super) struct WriteCredit(AtomicUsize);

impl WriteCredit {
    const PER_FAULT: usize = 32;
    /// So that it runs out soon after the writes end.
    const MOST: usize = 4096;

    pub(super) fn note_write_fault(&self) {
        self.0.store((self.0.load(Relaxed) + Self::PER_FAULT).min(Self::MOST), Relaxed);
    }

    /// Returns whether there was enough.
    pub(super) fn spend(&self, pages: usize) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |credit| credit.checked_sub(pages)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_learnt_from_writes_and_dropped_when_they_end() {
        let mut predictor = WritePredictor::default();
        let mut writable_of_1000 = |is_written: fn(usize) -> bool| {
            let visit = |&page: &usize| {
                let writable = predictor.expects_write(PageNo(page));
                if !writable && is_written(page) {
                    predictor.note_write(PageNo(page));
                }
                writable
            };
            (0..1000).filter(visit).count()
        };
        assert_eq!(writable_of_1000(|page| page % 4 != 0), 0);
        assert!(writable_of_1000(|_| true) > 900);
        assert!(writable_of_1000(|_| false) < TRUST);
    }

    #[test]
    fn credit_spares_most_write_faults_and_runs_out_without_them() {
        let credit = WriteCredit::default();
        let protected_of_1000 = |writes: usize| {
            let protected = (0..1000).filter(|_| !credit.spend(64));
            protected.map(|_| (0..writes).for_each(|_| credit.note_write_fault())).count()
        };
        assert!(protected_of_1000(64) < 40);
        assert!(protected_of_1000(0) > 900);
    }
}
