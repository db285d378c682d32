//! An established stream, and prefetching ahead of it.
//!
//! ```text
//!   passed       head                                 frontier
//!   ==============|---T--------T--------T--------------|. . . . .
//!                     one batch, led by its tripwire
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use super::evictor::Evictor;
use super::history::Class;
use crate::{Access, Memory, Place, Prefetch};
use far_sys::addr::PageNo;

/// The distance, in steps, of a new stream when no prefetches are being wasted. A wrong guess
/// then costs 1 MiB at most.
const FIRST_DISTANCE: f64 = 256.0;
/// A proven stream goes at least this far ahead, so that tripwires are few.
const CRUISING_DISTANCE: usize = 1024;
/// One window, which is what the pager maps with one call.
const LARGEST_BATCH: usize = 512;
/// Steps that a stream may skip, since an object can straddle a page that is never touched.
const SLACK: usize = 2;
/// Accuracy is judged over about this many prefetched pages. That is several batches, so one
/// stream's end does not make the others timid.
const ACCURACY_SPAN: f64 = 4096.0;
/// Short of perfect, so that the first streams have to earn their distance.
const FIRST_ACCURACY: f64 = 0.85;

/// Positions are steps of the stride from where the stream was recognised.
pub(super) struct Flow {
    origin: PageNo,
    stride: isize,
    /// The time and the clock when it was recognised.
    began: (Duration, u64),
    /// The first step that the program has not been seen to reach.
    head: usize,
    /// The first step that has not been prefetched.
    frontier: usize,
    /// Every step from the frontier up to this one is local, so the stream may cross it unseen.
    scouted: usize,
    /// In order. Each has the number of pages that were fetched from it to the next.
    tripwires: VecDeque<(usize, usize)>,
    /// The size of the batch that the program is in.
    in_use: usize,
    /// The pages that it has needed from the store, which is the evidence that it will go on.
    misses: usize,
    /// How many fetched pages may wait for it.
    distance: usize,
    /// How many steps ahead to look for them, since those in between may be local.
    horizon: usize,
    /// How many steps the stream takes while a prefetch is on its way.
    in_transit: usize,
    /// The step of the last write, if there was one.
    written: Option<usize>,
    /// The step and time of the last tripwire.
    tripped: Option<(usize, Duration)>,
}

impl Flow {
    pub(super) fn new(origin: PageNo, stride: isize, began: (Duration, u64)) -> Self {
        Self {
            origin,
            stride,
            began,
            head: 0,
            frontier: 0,
            scouted: 0,
            tripwires: VecDeque::new(),
            in_use: 0,
            misses: 0,
            distance: 0,
            horizon: 0,
            in_transit: 0,
            written: None,
            tripped: None,
        }
    }

    fn page(&self, step: usize) -> PageNo {
        self.origin.offset(step as isize * self.stride)
    }

    fn step(&self, page: PageNo) -> Option<usize> {
        let offset = page.offset_from(self.origin);
        (offset % self.stride == 0).then(|| usize::try_from(offset / self.stride).ok())?
    }

    pub(super) fn is_prefetching(&self) -> bool {
        !self.tripwires.is_empty()
    }

    /// How many pages have been fetched and not yet passed, at most.
    fn waiting(&self) -> usize {
        self.in_use + self.tripwires.iter().map(|&(_, pages)| pages).sum::<usize>()
    }

    /// How many steps away `page` is, if the stream could have got there without being seen.
    pub(super) fn reach(&mut self, page: PageNo, memory: &dyn Memory) -> Option<usize> {
        let step = self.step(page).filter(|&step| step >= self.head)?;
        let limit = match self.tripwires.front() {
            Some(&(first, _)) => first,
            None => {
                self.scouted = self.scouted.max(self.frontier);
                while self.scouted < step && memory.place(self.page(self.scouted)) == Place::Local {
                    self.scouted += 1;
                }
                self.scouted
            }
        };
        if step > limit + SLACK {
            // Something else has sprung it, so it will not fire for this stream.
            self.tripwires.retain(|&(tripwire, _)| tripwire != step);
            return None;
        }
        Some(step - self.head)
    }

    pub(super) fn is_trailed_by(&self, page: PageNo) -> bool {
        self.step(page).is_some_and(|step| step < self.head && self.head - step <= LARGEST_BATCH)
    }

    /// A write shows at a tripwire, so the news may be a batch old.
    fn is_writing(&self) -> bool {
        self.written.is_some_and(|step| self.head - step <= self.horizon / 2 + SLACK)
    }

    pub(super) fn note(&mut self, access: Access) {
        if access.write {
            self.written = Some(self.head);
        }
    }
}

/// Moves streams along, and keeps pages coming ahead of them.
pub(super) struct Prefetcher {
    enabled: bool,
    /// The share of recently prefetched pages that were used.
    accuracy: f64,
}

impl Prefetcher {
    pub(super) fn new(enabled: bool) -> Self {
        Self { enabled, accuracy: FIRST_ACCURACY }
    }

    fn judge(&mut self, pages: usize, used: bool) {
        let weight = (pages as f64 / ACCURACY_SPAN).min(1.0);
        self.accuracy += (f64::from(u8::from(used)) - self.accuracy) * weight;
    }

    /// The stream has reached `access`. `others` is how many streams are prefetching.
    pub(super) fn advance(
        &mut self,
        flow: &mut Flow,
        access: Access,
        others: usize,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        let step = flow.step(access.page).expect("the stream reaches the page");
        let mut hits = 0;
        let missed = evictor.history.class(access.page).is_away();
        flow.misses += usize::from(missed);
        for page in (flow.head..=step).map(|step| flow.page(step)) {
            hits += usize::from(evictor.history.get(page).is_unused_prefetch());
            evictor.used_by_stream(page, page == access.page);
        }
        memory.count_hits(hits);
        self.judge(hits, true);
        flow.misses += hits;
        flow.head = step + 1;
        // What was local when the frontier passed it may have left since.
        let has_gap = missed && memory.place(flow.page(flow.head)) == Place::Far;
        flow.frontier = if has_gap { flow.head } else { flow.frontier.max(flow.head) };
        flow.note(access);
        if hits > 0 && flow.is_writing() {
            evictor.note_written(hits, flow.began, memory);
        }
        if self.enabled {
            let streams = others + usize::from(!flow.is_prefetching());
            self.adapt_distance(flow, streams, memory);
            self.top_up(flow, evictor, memory);
        }
    }

    /// A stream goes further ahead the longer it has lasted, up to what covers the store's latency
    /// at its pace, and within its share of RAM. Wasted prefetches make every stream more timid.
    fn adapt_distance(&self, flow: &mut Flow, streams: usize, memory: &dyn Memory) {
        let sprung = flow.tripwires.partition_point(|&(tripwire, _)| tripwire < flow.head);
        if let Some((_, pages)) = { flow.tripwires.drain(..sprung).next_back() } {
            flow.in_use = pages;
            let now = memory.now();
            if let Some((step, then)) = flow.tripped.replace((flow.head, now)) {
                let interval = (now - then).max(Duration::from_micros(1));
                let latencies = memory.latency().div_duration_f64(interval);
                flow.in_transit = ((flow.head - step) as f64 * latencies) as usize;
            }
        }
        // A steep power, since a tenth of waste already costs more than a shorter distance does.
        let trust = self.accuracy.powi(4);
        // Each page used earns four more, or a quarter of one when nothing is trusted.
        let earned = FIRST_DISTANCE * trust.powi(2) + flow.misses as f64 * (0.25 + 4.0 * trust);
        // Four latencies ahead: two batches, each with as much again for jitter.
        let needed = CRUISING_DISTANCE.max(4 * flow.in_transit);
        // All streams together look over a quarter of memory, and fill half of that.
        let share = memory.capacity() / 4 / streams.max(2);
        flow.distance = (earned as usize).min(needed).min(share / 2);
        flow.horizon = (earned as usize).min(4 * needed).min(share);
    }

    fn top_up(&self, flow: &mut Flow, evictor: &mut Evictor, memory: &mut dyn Memory) {
        let batch = (flow.distance / 2).min(LARGEST_BATCH);
        let for_writing = flow.is_writing();
        if flow.frontier == flow.head {
            flow.in_use = 0;
        }
        let horizon = flow.head + flow.horizon + SLACK;
        let has_room = |flow: &Flow| {
            flow.frontier == flow.head || flow.waiting() + batch <= flow.distance + SLACK
        };
        while batch > 1 && flow.frontier + batch <= horizon && has_room(flow) {
            let mut far = Vec::new();
            while far.len() < batch && flow.frontier < horizon {
                let (page, history) = (flow.page(flow.frontier), &mut evictor.history);
                match memory.place(page) {
                    Place::Far => far.push(flow.frontier),
                    Place::Local if history.class(page).is_streamed() => {
                        history.set_class(page, Class::Expected);
                    }
                    _ => {}
                }
                flow.frontier += 1;
            }
            let (Some(&first), Some(&last)) = (far.first(), far.last()) else { continue };
            // Where the far pages end, a closing tripwire tells that the last of them were used.
            let is_far = |step| memory.place(flow.page(step)) == Place::Far;
            let more = (flow.frontier..).take(flow.horizon / 2).any(is_far);
            let steps = if more || first == last { &[first][..] } else { &[first, last] };
            for (&step, pages) in steps.iter().zip([far.len(), 0]) {
                let place = flow.tripwires.partition_point(|&(other, _)| other < step);
                flow.tripwires.insert(place, (step, pages));
            }
            let [pages, tripwires] = [&far, steps]
                .map(|steps| Vec::from_iter(steps.iter().map(|&step| flow.page(step))));
            pages.iter().for_each(|&page| evictor.prefetched(page));
            memory.prefetch(Prefetch { pages: &pages, tripwires: &tripwires, for_writing });
        }
    }

    /// The stream has ended. What was kept for it may go.
    pub(super) fn abandon(&mut self, flow: Flow, evictor: &mut Evictor) {
        let mut wasted = 0;
        for page in (flow.head..flow.frontier).map(|step| flow.page(step)) {
            let class = evictor.history.class(page);
            if matches!(class, Class::Prefetched | Class::Expected) {
                wasted += usize::from(class == Class::Prefetched);
                evictor.reclassify_as_stream(page);
            }
        }
        self.judge(wasted, false);
    }
}
