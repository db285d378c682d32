//! Line operations on a group. A write is acknowledged once every live copy has it.

use std::sync::atomic::Ordering::Relaxed;

use super::member_channels::{MemberChannels, Plan};
use crate::lines::{LineReport, LineRequest};

pub(super) fn execute(
    channels: &mut MemberChannels,
    batch: &[LineRequest],
    report: LineReport<'_>,
) {
    let group = channels.group.clone();
    // A read that was repeated later could see a write that follows it, so in a batch with writes
    // the reads go to every copy too.
    let to_all = group.replicas > 1 && batch.iter().any(LineRequest::writes);
    let _in_order = to_all.then(|| group.line_order.lock().unwrap());
    let _changing = group.changing.read().unwrap();
    let mut outcomes = vec![None; batch.len()];
    let mut behind = Vec::new();
    loop {
        let (mut plan, live) = (Plan::new(&group), group.live_members());
        for (index, request) in
            batch.iter().enumerate().filter(|&(at, _)| !matches!(outcomes[at], Some(Ok(_))))
        {
            for copy in group.live_copies(request.at.slot).take(if to_all { usize::MAX } else { 1 })
            {
                plan.add(
                    copy.member,
                    index,
                    LineRequest { at: copy.at(request.at.slot), ..*request },
                );
            }
        }
        channels.execute_lines(&plan, |member, index, outcome| {
            if outcome.is_err() && batch[index].writes() {
                behind.push((member, index));
            }
            if !matches!(outcomes[index], Some(Ok(_))) {
                outcomes[index] = Some(outcome.map_err(Clone::clone));
            }
        });
        if to_all || group.replicas == 1 || group.live_members() == live {
            break;
        }
    }
    behind.retain(|&(_, index)| matches!(outcomes[index], Some(Ok(_))));
    for on_one in behind.chunk_by(|a, b| a.0 == b.0) {
        let slots = on_one.iter().map(|&(_, index)| batch[index].at.slot);
        channels.drop_copies(slots, |copy| copy.member == on_one[0].0);
        group.damaged.store(true, Relaxed);
    }
    for (index, outcome) in outcomes.into_iter().enumerate() {
        let outcome = outcome.unwrap_or_else(|| Err(group.absence(batch[index].at.slot)));
        report(index, outcome.as_ref().copied());
    }
}
