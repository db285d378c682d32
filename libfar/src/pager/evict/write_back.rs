//! Writes dirty pages to the store.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use far_store::{Channel, Completion, Lane, Request, StoreError};
use far_sys::addr::Page;

use crate::pager::Pager;
use crate::pager::entry::{Entry, Flag};
use crate::pager::fingerprints::UNKNOWN;
use crate::pager::lines::chart;
use crate::pager::swap::SwapSpace;
use crate::pager::sync::{Mutex, diag};
use crate::pager::table::Claim;
use crate::stats::{Counter, Stats};
use crate::store::plaintext;

pub(super) struct Writer {
    swap: &'static SwapSpace,
    stats: &'static Stats,
    store_name: &'static str,
    /// One serves all who evict, since a file takes one write at a time anyway.
    channel: Mutex<Box<dyn Channel>>,
    /// The store has just refused a new page.
    refusing: AtomicBool,
    warned: AtomicBool,
}

/// A page that has to be stored, with its contents and their fingerprint.
type Changed<'a> = (&'a mut Claim, &'a Page, u128);

/// Whether its slot may be overwritten. A lazy page needs the old contents if that fails.
fn has_own_slot(entry: Entry) -> bool {
    entry.swap_addr().is_some_and(|at| !at.frozen) && !entry.has(Flag::Lazy)
}

impl Writer {
    pub(super) fn new(pager: &'static Pager) -> Result<Self, StoreError> {
        let channel = Mutex::new(pager.store.channel(Lane::Background)?);
        let Pager { swap, stats, store_name, .. } = pager;
        Ok(Self { swap, stats, store_name, channel, refusing: false.into(), warned: false.into() })
    }

    /// Whether the page would need space that the store has just refused.
    pub(super) fn is_hopeless(&self, entry: Entry) -> bool {
        self.refusing.load(Relaxed) && !has_own_slot(entry)
    }

    pub(super) fn forget_failure(&self) {
        self.refusing.store(false, Relaxed);
    }

    /// Stores each dirty page that has changed and is not all zeros. Those that are now safe to drop
    /// are marked clean.
    pub(super) fn write<'a>(&self, pages: impl Iterator<Item = (&'a mut Claim, &'a Page)>) {
        let Self { swap, stats, .. } = *self;
        let (mut unwritten, mut unchanged) = (Vec::new(), 0);
        let mut pages = pages.peekable();
        while let Some((claim, contents)) = pages.next() {
            if !claim.entry.has(Flag::Dirty) {
                unchanged += 1;
                continue;
            }
            let (zero, next) = (contents.is_zero(), pages.peek().map(|&(_, next)| next));
            let fingerprint = if zero { UNKNOWN } else { swap.fingerprints.of(contents, next) };
            let at = claim.entry.swap_addr();
            if at.is_some_and(|at| swap.fingerprints.matches(at.slot, fingerprint)) {
                claim.entry = claim.entry.without(Flag::Dirty);
                unchanged += 1;
                continue;
            }
            if zero || claim.entry.has(Flag::Frozen) && !claim.entry.has(Flag::Lazy) {
                swap.retire(at);
                claim.entry = claim.entry.without_slot();
            }
            if zero {
                claim.entry = claim.entry.without(Flag::Dirty);
                stats.add(Counter::ZeroEvictions, 1);
            } else {
                unwritten.push((claim, contents, fingerprint));
            }
        }
        stats.add(Counter::CleanEvictions, unchanged);
        if !unwritten.is_empty() {
            self.store(unwritten);
        }
    }

    fn store(&self, unwritten: Vec<Changed<'_>>) {
        let (Self { swap, stats, .. }, channel) = (self, &mut **self.channel.lock());
        chart::require_look_ups();
        // What was freed may be the only room there is.
        swap.invalidate_retired(channel);

        let (mut batch, mut claims) = (Vec::new(), Vec::new());
        for (claim, contents, fingerprint) in unwritten {
            let own = claim.entry.swap_addr().filter(|_| has_own_slot(claim.entry));
            let mapped = own.map(|at| Request::MappedStore(at.slot, contents));
            match mapped.or_else(|| Some(Request::UnmappedStore(swap.take()?, contents))) {
                Some(request) => {
                    swap.fingerprints.set(request.slot(), fingerprint);
                    batch.push(request);
                    claims.push(Some(claim));
                }
                None => self.note_failure(&StoreError::Full(self.store_name.into())),
            }
        }
        if batch.is_empty() {
            return;
        }
        let pages = claims.iter().flatten().map(|claim| claim.page);
        channel.leave_unencrypted(&plaintext::slots(pages.zip(batch.iter().map(Request::slot))));
        channel.execute(&batch, &mut |completion| {
            if let Completion::Failed { index, error } = completion {
                claims[index] = None;
                swap.fingerprints.set(batch[index].slot(), UNKNOWN);
                self.note_failure(error);
            }
        });
        stats.add(Counter::PagesOut, claims.iter().flatten().count());
        for (request, claim) in batch.into_iter().zip(claims) {
            match (request, claim) {
                (Request::MappedStore(slot, _) | Request::UnmappedStore(slot, _), Some(claim)) => {
                    if let Some(old) = claim.entry.swap_addr().filter(|at| at.slot != slot) {
                        swap.retire([old]);
                    }
                    claim.entry = claim.entry.with_slot(slot).without(Flag::Dirty);
                }
                (Request::UnmappedStore(slot, _), None) => swap.put_back(slot),
                _ => {}
            }
        }
    }

    fn note_failure(&self, reason: &StoreError) {
        self.refusing.fetch_or(!matches!(reason, StoreError::Incompressible), Relaxed);
        if !self.warned.swap(true, Relaxed) {
            diag::warn(format_args!("{reason}; pages stay in RAM, over the budget if need be"));
        }
    }
}
