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
use crate::addr::PageNo;
use crate::policy::{Access, Memory, Place, Prefetch};

/// The distance, in steps, of a new stream when no prefetches are being wasted.
const FIRST_DISTANCE: f64 = 256.0;
/// A proven stream goes at least this far ahead, so that tripwires are few.
const CRUISING_DISTANCE: usize = 1024;
const LARGEST_BATCH: usize = 512;
/// Steps that a stream may skip.
const SLACK: usize = 2;
/// Accuracy is judged over about this many prefetched pages.
const ACCURACY_SPAN: f64 = 4096.0;

/// Positions are steps of the stride from where the stream was recognised.
pub struct Flow {
    origin: PageNo,
    stride: isize,
    /// The first step that the program has not been seen to reach.
    head: usize,
    /// The first step that has not been prefetched.
    frontier: usize,
    /// Every step from the frontier up to this one is local, so the stream may cross it unseen.
    scouted: usize,
    tripwires: VecDeque<usize>,
    /// The pages that it has needed from the store, which is the evidence that it will go on.
    misses: usize,
    distance: usize,
    /// How many steps the stream takes while a prefetch is on its way.
    in_transit: usize,
    /// The step of the last write, if there was one.
    written: Option<usize>,
    /// The step and time of the last tripwire.
    tripped: Option<(usize, Duration)>,
}

impl Flow {
    pub fn new(origin: PageNo, stride: isize) -> Self {
        Self {
            origin,
            stride,
            head: 0,
            frontier: 0,
            scouted: 0,
            tripwires: VecDeque::new(),
            misses: 0,
            distance: 0,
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

    pub fn is_prefetching(&self) -> bool {
        !self.tripwires.is_empty()
    }

    /// How many steps away `page` is, if the stream could have got there without being seen.
    pub fn reach(&mut self, page: PageNo, memory: &dyn Memory) -> Option<usize> {
        let step = self.step(page).filter(|&step| step >= self.head)?;
        let limit = match self.tripwires.front() {
            Some(&first) => first,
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
            self.tripwires.retain(|&tripwire| tripwire != step);
            return None;
        }
        Some(step - self.head)
    }

    pub fn is_trailed_by(&self, page: PageNo) -> bool {
        self.step(page).is_some_and(|step| step < self.head && self.head - step <= LARGEST_BATCH)
    }

    pub fn note(&mut self, access: Access) {
        if access.write {
            self.written = Some(self.head);
        }
    }
}

/// Moves streams along, and keeps pages coming ahead of them.
pub struct Prefetcher {
    enabled: bool,
    /// The share of recently prefetched pages that were used.
    accuracy: f64,
}

impl Prefetcher {
    pub fn new(enabled: bool) -> Self {
        Self { enabled, accuracy: 0.85 }
    }

    fn judge(&mut self, pages: usize, used: bool) {
        let weight = (pages as f64 / ACCURACY_SPAN).min(1.0);
        self.accuracy += (f64::from(u8::from(used)) - self.accuracy) * weight;
    }

    /// The stream has reached `access`. `others` is how many streams are prefetching.
    pub fn advance(
        &mut self,
        flow: &mut Flow,
        access: Access,
        others: usize,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        let step = flow.step(access.page).expect("the stream reaches the page");
        let mut hits = 0;
        flow.misses += usize::from(evictor.history.class(access.page).is_away());
        for page in (flow.head..=step).map(|step| flow.page(step)) {
            hits += usize::from(evictor.history.get(page).is_unused_prefetch());
            evictor.used_by_stream(page, page == access.page);
        }
        memory.count_hits(hits);
        self.judge(hits, true);
        flow.misses += hits;
        flow.head = step + 1;
        flow.frontier = flow.frontier.max(flow.head);
        flow.note(access);
        if self.enabled {
            let streams = others + usize::from(!flow.is_prefetching());
            self.adapt_distance(flow, streams, memory);
            self.top_up(flow, evictor, memory);
        }
    }

    /// A stream goes further ahead the longer it has lasted, up to what covers the store's latency
    /// at its pace, and within its share of RAM. Wasted prefetches make every stream more timid.
    fn adapt_distance(&self, flow: &mut Flow, streams: usize, memory: &dyn Memory) {
        let sprung = flow.tripwires.partition_point(|&tripwire| tripwire < flow.head);
        if flow.tripwires.drain(..sprung).len() > 0 {
            let now = memory.now();
            if let Some((step, then)) = flow.tripped.replace((flow.head, now)) {
                let interval = (now - then).max(Duration::from_micros(1));
                let latencies = memory.latency().div_duration_f64(interval);
                flow.in_transit = ((flow.head - step) as f64 * latencies) as usize;
            }
        }
        let trust = self.accuracy.powi(4);
        let earned = FIRST_DISTANCE * trust.powi(2) + flow.misses as f64 * (0.25 + 4.0 * trust);
        let needed = CRUISING_DISTANCE.max(4 * flow.in_transit);
        flow.distance = (earned as usize).min(needed).min(memory.capacity() / 4 / streams.max(2));
    }

    fn top_up(&self, flow: &mut Flow, evictor: &mut Evictor, memory: &mut dyn Memory) {
        let batch = (flow.distance / 2).min(LARGEST_BATCH);
        // A write shows at a tripwire, so the news is up to a batch old.
        let for_writing = flow.written.is_some_and(|step| flow.head - step <= batch + SLACK);
        while batch > 1 && flow.frontier + batch <= flow.head + flow.distance + SLACK {
            let steps = flow.frontier..flow.frontier + batch;
            flow.frontier = steps.end;
            let mut far = Vec::new();
            for step in steps {
                let (page, history) = (flow.page(step), &mut evictor.history);
                match memory.place(page) {
                    Place::Far => far.push(step),
                    Place::Local if history.class(page).is_streamed() => {
                        history.set_class(page, Class::Expected);
                    }
                    _ => {}
                }
            }
            let (Some(&first), Some(&last)) = (far.first(), far.last()) else { continue };
            // Where the far pages end, a closing tripwire tells that the last of them were used.
            let more =
                (flow.frontier..).take(batch).any(|s| memory.place(flow.page(s)) == Place::Far);
            let steps = if more || first == last { &[first][..] } else { &[first, last] };
            flow.tripwires.extend(steps);
            let [pages, tripwires] = [&far, steps]
                .map(|steps| Vec::from_iter(steps.iter().map(|&step| flow.page(step))));
            pages.iter().for_each(|&page| evictor.prefetched(page));
            memory.prefetch(Prefetch { pages: &pages, tripwires: &tripwires, for_writing });
        }
    }

    /// The stream has ended. What was kept for it may go.
    pub fn abandon(&mut self, flow: Flow, evictor: &mut Evictor) {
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
