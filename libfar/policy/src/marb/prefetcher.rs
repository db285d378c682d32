//! Moves streams along, and keeps pages coming ahead of them.

use std::hash::BuildHasher;
use std::time::Duration;

use far_sys::addr::WINDOW_PAGES;
use rustc_hash::FxBuildHasher;

use super::accuracy::Accuracy;
use super::evictor::Evictor;
use super::flow::{Flow, Mark, SLACK};
use super::history::Class;
use super::lengths::Lengths;
use super::moves_whole_windows;
use super::trainer::LEAST_DENSITY;
use crate::{Access, Memory, Place, Prefetch};

/// The distance, in steps, of a new stream when no prefetches are being wasted. A wrong guess
/// then costs 1 MiB at most.
const FIRST_DISTANCE: f64 = 256.0;
/// A proven stream goes at least this far ahead, so that tripwires are few.
const CRUISING_DISTANCE: usize = 1024;
/// The most that the pager maps with one call.
const LARGEST_BATCH: usize = WINDOW_PAGES;
/// Accuracy is judged over about this many prefetched pages. That is several batches, so one
/// stream's end does not make the others timid.
const ACCURACY_SPAN: f64 = 4096.0;
/// Short of perfect, so that the first streams have to earn their distance.
const FIRST_ACCURACY: f64 = 0.85;
/// The most steps for which a run goes without prefetch so that its length shows.
const LONGEST_MEASURED: usize = 64;

/// What to keep waiting for a stream.
struct Plan {
    /// How many fetched pages.
    distance: usize,
    /// How many steps ahead to look for them, since those in between may be local.
    horizon: usize,
    /// Whether they make one batch, with its tripwire near its end.
    at_once: bool,
}

pub(super) struct Prefetcher {
    enabled: bool,
    accuracy: Accuracy,
    lengths: Lengths,
}

impl Prefetcher {
    pub(super) fn new(enabled: bool) -> Self {
        Self {
            enabled,
            accuracy: Accuracy::new(FIRST_ACCURACY, ACCURACY_SPAN),
            lengths: Lengths::default(),
        }
    }

    /// The stream has reached `access`. `others` is how many others take a share of the room.
    pub(super) fn advance(
        &mut self,
        flow: &mut Flow,
        access: Access,
        others: usize,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        let step = flow.step(access.page).expect("the stream reaches the page");
        flow.note_density(step, memory);
        let mut hits = 0;
        let missed = evictor.history.class(access.page).is_away();
        flow.misses += usize::from(missed);
        evictor.left_by_stream(flow.page(flow.head - 1));
        for page in (flow.head..=step).map(|step| flow.page(step)) {
            hits += usize::from(evictor.history.get(page).is_unused_prefetch());
            evictor.used_by_stream(page, page == access.page);
        }
        memory.count_hits((hits as f64 * flow.density).round() as usize);
        self.accuracy.judge(hits, flow.density);
        flow.misses += hits;
        (flow.head, flow.seen_at) = (step + 1, evictor.history.clock());
        // What was local when the frontier passed it may have left since.
        let has_gap = missed && memory.place(flow.page(flow.head)) == Place::Far;
        flow.frontier = if has_gap { flow.head } else { flow.frontier.max(flow.head) };
        flow.note(access);
        if hits > 0 && flow.is_writing() {
            evictor.note_written(hits, flow.began, memory);
        }
        let streams = others + 1;
        pass_tripwires(flow, memory);
        if flow.is_slow() {
            evictor.occupied_by_stream(access.page);
        }
        let is_measured = flow.is_measured && flow.head < LONGEST_MEASURED;
        if self.enabled && flow.density >= LEAST_DENSITY && !is_measured {
            let plan = self.plan(flow, streams, memory);
            flow.horizon = plan.horizon;
            match plan.at_once {
                true => refill(flow, &plan, evictor, memory),
                false => top_up(flow, &plan, evictor, memory),
            }
        }
    }

    /// A stream goes further ahead the longer it has lasted, up to what covers the store's latency
    /// at its pace, and within its share of RAM. Wasted prefetches make every stream more timid.
    fn plan(&self, flow: &Flow, streams: usize, memory: &dyn Memory) -> Plan {
        // A steep power, since a tenth of waste already costs more than a shorter distance does.
        let trust = self.accuracy.share.powi(4);
        // Each page used earns four more, or a quarter of one when nothing is trusted.
        let earned = FIRST_DISTANCE * (trust * flow.density).powi(2)
            + flow.misses as f64 * (0.25 + 4.0 * trust);
        // Four latencies ahead: two batches, each with as much again for jitter.
        let needed = CRUISING_DISTANCE.max(4 * flow.in_transit);
        // All streams together look over a quarter of memory, and fill half of that.
        let (room, is_slow) = (memory.capacity() / 4, flow.is_slow());
        let share = match is_slow {
            // Slow ones share memory by their paces, and take up half a batch each on average. The
            // root is where fewer tripwires save no more than the pages that they displace cost.
            true => {
                let part = memory.capacity() as f64 * flow.pace();
                ((part / 2.0).min(3.0 * part.sqrt()) as usize).clamp(2, LARGEST_BATCH)
            }
            // One that does most of the work is not to be starved by many that may have ended.
            false => (room / streams.max(2)).max((room as f64 / 2.0 * flow.pace()) as usize),
        };
        let end = self.lengths.expected(flow.head).filter(|_| !flow.path.is_nested());
        let reach = end.map_or(earned as usize, |end| end - flow.head).min(share);
        match is_slow || end.is_some() {
            // Streams that start together would otherwise all want each batch at the same moment.
            true if is_slow && flow.tripped.is_none() => {
                let reach =
                    reach - FxBuildHasher.hash_one(flow.path.origin) as usize % (reach * 3 / 4 + 1);
                Plan { distance: reach, horizon: reach, at_once: true }
            }
            true => Plan { distance: reach, horizon: reach, at_once: true },
            false => Plan {
                distance: reach.min(needed).min(share / 2),
                horizon: reach.min(4 * needed),
                at_once: false,
            },
        }
    }

    /// The stream has ended. What was kept for it may go.
    pub(super) fn abandon(&mut self, flow: Flow, evictor: &mut Evictor) {
        let mut wasted = 0;
        evictor.left_by_stream(flow.page(flow.head - 1));
        for page in (flow.head..flow.frontier).map(|step| flow.page(step)) {
            let class = evictor.history.class(page);
            if matches!(class, Class::Prefetched | Class::Expected) {
                wasted += usize::from(class == Class::Prefetched);
                evictor.reclassify_as_stream(page);
            }
        }
        self.accuracy.judge(wasted, 0.0);
        self.lengths.note(flow.length());
    }
}

/// Drops the tripwires behind the head, and learns the stream's pace from them.
fn pass_tripwires(flow: &mut Flow, memory: &dyn Memory) {
    let sprung = flow.tripwires.partition_point(|&(tripwire, _)| tripwire < flow.head);
    let Some((_, pages)) = ({ flow.tripwires.drain(..sprung).next_back() }) else { return };
    flow.in_use = pages;
    let now = Mark { step: flow.head, time: memory.now(), clock: flow.seen_at };
    if let Some(then) = flow.tripped.replace(now) {
        let steps = (now.step - then.step) as f64;
        let interval = (now.time - then.time).max(Duration::from_micros(1));
        flow.in_transit = (steps * memory.latency().div_duration_f64(interval)) as usize;
        flow.recent_pace = steps / (now.clock - then.clock) as f64;
    }
}

/// Orders batches, each led by its tripwire, while there is room for one.
fn top_up(flow: &mut Flow, plan: &Plan, evictor: &mut Evictor, memory: &mut dyn Memory) {
    let batch = (plan.distance / 2).min(LARGEST_BATCH);
    if flow.frontier == flow.head {
        flow.in_use = 0;
    }
    let horizon = flow.head + plan.horizon + SLACK;
    let has_room =
        |flow: &Flow| flow.frontier == flow.head || flow.waiting() + batch <= plan.distance + SLACK;
    while batch > 1 && flow.frontier + batch <= horizon && has_room(flow) {
        let far = gather(flow, batch, horizon, evictor, memory);
        let (Some(&first), Some(&last)) = (far.first(), far.last()) else { continue };
        // Where the far pages end, a closing tripwire tells that the last of them were used.
        let is_far = |step| memory.place(flow.page(step)) == Place::Far;
        let more = (flow.frontier..).take(plan.horizon / 2).any(is_far);
        let tripwires = if more || first == last { &[first][..] } else { &[first, last] };
        order(flow, &far, tripwires, evictor, memory);
    }
}

/// Orders one batch once the last is all but used up.
fn refill(flow: &mut Flow, plan: &Plan, evictor: &mut Evictor, memory: &mut dyn Memory) {
    if flow.is_prefetching() {
        return;
    }
    let far = gather(flow, plan.distance, flow.frontier + plan.horizon, evictor, memory);
    if let Some(last) = far.len().checked_sub(1) {
        let lead = flow.in_transit.min(far.len() / 2);
        order(flow, &far, &[far[last - lead]], evictor, memory);
    }
}

/// Moves the frontier past the next `pages` far steps short of `horizon`, and returns those.
fn gather(
    flow: &mut Flow,
    pages: usize,
    horizon: usize,
    evictor: &mut Evictor,
    memory: &dyn Memory,
) -> Vec<usize> {
    let (mut far, aligns) = (Vec::new(), pages == WINDOW_PAGES && moves_whole_windows(memory));
    while far.len() < pages && flow.frontier < horizon {
        let (page, history) = (flow.page(flow.frontier), &mut evictor.history);
        match memory.place(page) {
            Place::Far => far.push(flow.frontier),
            Place::Local if history.class(page).is_streamed() => {
                history.set_class(page, Class::Expected);
            }
            _ => {}
        }
        flow.frontier += 1;
        if aligns && ends_with_window(flow, &far) {
            break;
        }
    }
    far
}

/// Whether the batch ends in a long run at the edge of a window. The next can then be a window
/// exactly, and the kernel makes a shootdown for each window that a move touches.
fn ends_with_window(flow: &Flow, far: &[usize]) -> bool {
    const LONG_RUN: usize = 16;
    flow.path.stride.abs() == 1
        && far.last_chunk::<LONG_RUN>().is_some_and(|run| run[0] + LONG_RUN == flow.frontier)
        && flow.page(flow.frontier - 1).window() != flow.page(flow.frontier).window()
}

fn order(
    flow: &mut Flow,
    far: &[usize],
    tripwires: &[usize],
    evictor: &mut Evictor,
    memory: &mut dyn Memory,
) {
    for (&step, pages) in tripwires.iter().zip([far.len(), 0]) {
        let place = flow.tripwires.partition_point(|&(other, _)| other < step);
        flow.tripwires.insert(place, (step, pages));
    }
    let [pages, tripwires] =
        [far, tripwires].map(|steps| Vec::from_iter(steps.iter().map(|&step| flow.page(step))));
    pages.iter().for_each(|&page| evictor.prefetched(page));
    let for_writing = flow.is_writing();
    memory.prefetch(Prefetch { pages: &pages, tripwires: &tripwires, for_writing });
}
