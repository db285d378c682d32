//! Writes dirty pages to the store.

use crate::pager::Pager;
use crate::pager::entry::{Entry, Flag};
use crate::pager::table::Claim;
use crate::stats::Counter;
use crate::store::plaintext;
use far_store::{Channel, Completion, Lane, Request, StoreError};
use far_sys::addr::Page;
use far_sys::diag;

pub struct Writer {
    pager: &'static Pager,
    channel: Box<dyn Channel>,
    /// The store has just refused a new page.
    refusing: bool,
    warned: bool,
}

fn has_own_slot(entry: Entry) -> bool {
    entry.swap_addr().is_some_and(|at| !at.frozen)
}

impl Writer {
    pub fn new(pager: &'static Pager) -> Result<Self, StoreError> {
        let channel = pager.store.channel(Lane::Background)?;
        Ok(Self { pager, channel, refusing: false, warned: false })
    }

    /// Whether the page would need space that the store has just refused.
    pub fn is_hopeless(&self, entry: Entry) -> bool {
        self.refusing && !has_own_slot(entry)
    }

    pub fn forget_failure(&mut self) {
        self.refusing = false;
    }

    /// Stores each page that is not all zeros. Those that are now safe to drop are marked clean.
    pub fn write<'a>(&mut self, pages: impl Iterator<Item = (&'a mut Claim, &'a Page)>) {
        let Pager { swap, stats, .. } = self.pager;
        let mut unwritten = Vec::new();
        for (claim, contents) in pages {
            let zero = contents.is_zero();
            if zero || !has_own_slot(claim.entry) {
                swap.retire(claim.entry.swap_addr());
                claim.entry = claim.entry.without_slot();
            }
            if zero {
                claim.entry = claim.entry.without(Flag::Dirty);
                stats.add(Counter::ZeroEvictions, 1);
            } else {
                unwritten.push((claim, contents));
            }
        }
        // What was freed may be the only room there is.
        swap.invalidate_retired(&mut *self.channel);

        let (mut batch, mut claims) = (Vec::new(), Vec::new());
        for (claim, contents) in unwritten {
            let mapped = claim.entry.swap_addr().map(|at| Request::MappedStore(at.slot, contents));
            match mapped.or_else(|| Some(Request::UnmappedStore(swap.take()?, contents))) {
                Some(request) => {
                    batch.push(request);
                    claims.push(Some(claim));
                }
                None => self.note_failure(&format!("the store {} is full", self.pager.store_name)),
            }
        }
        if batch.is_empty() {
            return;
        }
        let pages = claims.iter().flatten().map(|claim| claim.page);
        self.channel.keep_clear(&plaintext::slots(pages.zip(batch.iter().map(Request::slot))));
        let mut failure = None;
        self.channel.execute(&batch, &mut |completion| {
            if let Completion::Failed { index, error } = completion {
                claims[index] = None;
                failure.get_or_insert_with(|| error.to_string());
            }
        });
        failure.inspect(|reason| self.note_failure(reason));
        stats.add(Counter::PagesOut, claims.iter().flatten().count());
        for (request, claim) in batch.into_iter().zip(claims) {
            match (request, claim) {
                (Request::MappedStore(slot, _) | Request::UnmappedStore(slot, _), Some(claim)) => {
                    claim.entry = claim.entry.with_slot(slot).without(Flag::Dirty);
                }
                (Request::UnmappedStore(slot, _), None) => swap.put_back(slot),
                _ => {}
            }
        }
    }

    fn note_failure(&mut self, reason: &str) {
        self.refusing = true;
        if !std::mem::replace(&mut self.warned, true) {
            diag::warn(format_args!("{reason}; pages stay in RAM, over the budget if need be"));
        }
    }
}
