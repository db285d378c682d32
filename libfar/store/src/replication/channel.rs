//! A channel to a group: loads from the first copy that is sound, and stores to all.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Group;
use super::copies::Copies;
use super::member_channels::{MemberChannels, Plan};
use super::writer::Placing;
use crate::lines::{LineReport, LineRequest};
use crate::{Channel, Completion, Lane, Request, Slot, StoreError};
use far_sys::addr::Page;
use far_sys::diag;

/// The loads of a batch in flight.
struct Loads {
    plan: Plan<Request<'static>>,
    /// The positions of those that had no live copy.
    missing: Vec<usize>,
}

pub(super) struct ReplicatedChannel {
    /// For loads, which may be in flight.
    ahead: MemberChannels,
    in_flight: VecDeque<Loads>,
    /// For everything else, which is waited for at once.
    now: MemberChannels,
}

impl ReplicatedChannel {
    pub(super) fn new(group: Arc<Group>, lane: Lane) -> Self {
        Self {
            ahead: MemberChannels::new(group.clone(), lane),
            in_flight: VecDeque::new(),
            now: MemberChannels::new(group, lane),
        }
    }

    /// Loads a page whose copy on `failed` gave `error`, and replaces the copies that are unsound.
    #[cold]
    fn load_elsewhere(
        &mut self,
        slot: Slot,
        failed: usize,
        mut error: StoreError,
    ) -> Result<Box<Page>, StoreError> {
        let (group, cause) = (self.now.group.clone(), error.to_string());
        let (mut page, mut unsound) = (None, vec![failed]);
        for copy in group.live_copies(slot).filter(|copy| copy.member != failed) {
            let mut plan = Plan::new(&group);
            plan.add(copy.member, 0, Request::Load(copy.at(slot)));
            self.now.execute(&plan, &mut |_, completion| match completion {
                Completion::Loaded { pages, .. } => page = Some(Box::new(pages[0].clone())),
                Completion::Failed { error: next, .. } => {
                    error = StoreError::Failed(format!("{error}, and {next}"))
                }
            });
            if page.is_some() {
                break;
            }
            unsound.push(copy.member);
        }
        let page = page.ok_or(error)?;
        if unsound.iter().any(|&member| group.members[member].is_live()) {
            if !group.told_of_repair.swap(true, Relaxed) {
                diag::warn(format_args!("{cause}; repairing it from another copy"));
            }
            let _changing = group.changing.read().unwrap();
            self.now.drop_copies([slot].into_iter(), |copy| unsound.contains(&copy.member));
            let sound = Copies::from_iter(group.live_copies(slot));
            if !self.now.add_copies(vec![Placing::new(slot, &page, sound)]).is_empty() {
                group.damaged.store(true, Relaxed);
            }
        }
        Ok(page)
    }

    fn update(&mut self, batch: &[Request<'_>], report: &mut dyn FnMut(Completion<'_>)) {
        let group = self.now.group.clone();
        let _changing = group.changing.read().unwrap();
        let invalidates = batch.iter().filter(|request| matches!(request, Request::Invalidate(_)));
        self.now.drop_copies(invalidates.map(Request::slot), |_| true);
        let stores =
            batch.iter().enumerate().filter_map(|(at, it)| Some((at, (it.slot(), it.page()?))));
        let (positions, pages): (Vec<_>, Vec<_>) = stores.unzip();
        for (at, error) in self.now.store(&pages) {
            report(Completion::Failed { index: positions[at], error: &error });
        }
    }
}

impl Channel for ReplicatedChannel {
    fn submit(&mut self, batch: &[Request<'_>]) {
        let group = &self.ahead.group;
        let mut loads = Loads { plan: Plan::new(group), missing: Vec::new() };
        for (index, request) in batch.iter().enumerate() {
            let Request::Load(at) = request else { continue };
            match group.live_copies(at.slot).next() {
                Some(copy) => loads.plan.add(copy.member, index, Request::Load(copy.at(at.slot))),
                None => loads.missing.push(index),
            }
        }
        self.ahead.submit(&loads.plan);
        self.in_flight.push_back(loads);
    }

    fn complete(&mut self, batch: &[Request<'_>], report: &mut dyn FnMut(Completion<'_>)) {
        let Loads { plan, missing } = self.in_flight.pop_front().expect("it was submitted");
        let mut failures = Vec::new();
        self.ahead.complete(&plan, &mut |member, completion| match completion {
            Completion::Failed { index, error } => failures.push((index, member, error.clone())),
            loaded => report(loaded),
        });
        for (index, member, error) in failures {
            match self.load_elsewhere(batch[index].slot(), member, error) {
                Ok(page) => {
                    report(Completion::Loaded { first: index, pages: std::slice::from_ref(&page) })
                }
                Err(error) => report(Completion::Failed { index, error: &error }),
            }
        }
        for index in missing {
            report(Completion::Failed {
                index,
                error: &self.now.group.absence(batch[index].slot()),
            });
        }
        if batch.iter().any(|request| !matches!(request, Request::Load(_))) {
            self.update(batch, report);
        }
    }

    fn complete_lines(&mut self, batch: &[LineRequest], report: LineReport<'_>) {
        super::lines::execute(&mut self.now, batch, report);
    }
}
