//! One batch, shared out among the members and in flight at all of them together.

use std::sync::Arc;

use super::Group;
use crate::lines::{LineReply, LineRequest};
use crate::{Channel, Completion, Lane, Request, StoreError};

/// For each member, its requests, each with the position in the caller's batch that it serves.
pub(super) struct Plan<T>(Vec<(Vec<usize>, Vec<T>)>);

impl<T> Plan<T> {
    pub(super) fn new(group: &Group) -> Self {
        Self(group.members.iter().map(|_| Default::default()).collect())
    }

    pub(super) fn add(&mut self, member: usize, position: usize, request: T) {
        self.0[member].0.push(position);
        self.0[member].1.push(request);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.parts().next().is_none()
    }

    fn parts(&self) -> impl Iterator<Item = (usize, &[usize], &[T])> {
        let all = self.0.iter().enumerate();
        all.filter(|(_, part)| !part.0.is_empty())
            .map(|(member, part)| (member, &part.0[..], &part.1[..]))
    }
}

/// Stands in for a channel that could not be opened.
struct Unavailable(StoreError);

impl Channel for Unavailable {
    fn submit(&mut self, _batch: &[Request<'_>]) {}

    fn complete(&mut self, batch: &[Request<'_>], report: &mut dyn FnMut(Completion<'_>)) {
        (0..batch.len()).for_each(|index| report(Completion::Failed { index, error: &self.0 }));
    }
}

/// A channel to each member, opened on first use.
pub(super) struct MemberChannels {
    pub group: Arc<Group>,
    lane: Lane,
    channels: Vec<Option<Box<dyn Channel>>>,
}

impl MemberChannels {
    pub(super) fn new(group: Arc<Group>, lane: Lane) -> Self {
        Self { channels: group.members.iter().map(|_| None).collect(), group, lane }
    }

    fn channel(&mut self, member: usize) -> &mut dyn Channel {
        &mut **self.channels[member].get_or_insert_with(|| {
            let opened =
                self.group.members[member].live().and_then(|store| store.channel(self.lane));
            opened.unwrap_or_else(|error| Box::new(Unavailable(error)))
        })
    }

    pub(super) fn submit(&mut self, plan: &Plan<Request<'_>>) {
        plan.parts().for_each(|(member, _, batch)| self.channel(member).submit(batch));
    }

    /// Reports by member, and by position in the caller's batch.
    pub(super) fn complete(
        &mut self,
        plan: &Plan<Request<'_>>,
        report: &mut dyn FnMut(usize, Completion<'_>),
    ) {
        let group = self.group.clone();
        for (member, positions, batch) in plan.parts() {
            self.channel(member).complete(batch, &mut |completion| match completion {
                Completion::Loaded { first, mut pages } => {
                    for run in positions[first..][..pages.len()].chunk_by(|a, b| a + 1 == *b) {
                        let pages = pages.split_off(..run.len()).expect("a page for each");
                        report(member, Completion::Loaded { first: run[0], pages });
                    }
                }
                Completion::Failed { index, error } => {
                    group.note(member, error);
                    report(member, Completion::Failed { index: positions[index], error });
                }
            });
        }
    }

    pub(super) fn execute(
        &mut self,
        plan: &Plan<Request<'_>>,
        report: &mut dyn FnMut(usize, Completion<'_>),
    ) {
        self.submit(plan);
        self.complete(plan, report);
    }

    /// `report` takes the member, the position and the outcome.
    pub(super) fn execute_lines(
        &mut self,
        plan: &Plan<LineRequest>,
        mut report: impl FnMut(usize, usize, Result<LineReply, &StoreError>),
    ) {
        let group = self.group.clone();
        plan.parts().for_each(|(member, _, batch)| self.channel(member).submit_lines(batch));
        for (member, positions, batch) in plan.parts() {
            self.channel(member).complete_lines(batch, &mut |index, outcome| {
                report(
                    member,
                    positions[index],
                    outcome.inspect_err(|error| group.note(member, error)),
                );
            });
        }
    }
}
