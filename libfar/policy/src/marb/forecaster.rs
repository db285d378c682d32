//! Gets the misses that no stream explains, and keeps a forecast for each thread from whichever
//! predictor explains them.

use std::collections::BTreeMap;

use far_sys::addr::PageNo;

use super::Parts;
use super::accuracy::Accuracy;
use super::array_search::ArraySearch;
use super::evictor::Evictor;
use super::forecast::{Forecast, TRIPWIRES};
use super::indirect::{Indirect, Sweep};
use super::miss_log::Position;
use super::temporal::{NEAR, Temporal};
use crate::{Access, Memory};

/// A thread's place is found from this many of its last misses, any of which may be new or out of
/// order.
const CONTEXT: usize = 8;

/// Where a forecast's next entry comes from.
enum Source {
    Log(Position),
    Array(Sweep),
}

#[derive(Default)]
struct Thread {
    /// Its last misses, oldest first.
    misses: Vec<PageNo>,
    /// Where one of its streams was, and how many misses it has had since.
    candidate: Option<(Sweep, usize)>,
    forecast: Option<(Forecast, Source)>,
}

pub(super) struct Forecaster {
    parts: Parts,
    temporal: Temporal,
    indirect: Indirect,
    search: ArraySearch,
    threads: BTreeMap<u8, Thread>,
}

impl Forecaster {
    pub(super) fn new(parts: Parts) -> Self {
        let (temporal, indirect) = (Temporal::new(), Indirect::new());
        Self { parts, temporal, indirect, search: ArraySearch::default(), threads: BTreeMap::new() }
    }

    /// Returns whether the access was foreseen, in which case nothing is left to do about it.
    pub(super) fn follow(
        &mut self,
        access: Access,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) -> bool {
        let Some((forecast, _)) = self.forecast_of(access.thread) else { return false };
        if forecast.note_write(access) {
            return true;
        }
        let Some(entries) = forecast.reach(access.page, &evictor.history) else { return false };
        self.advance(entries, access, evictor, memory);
        self.top_up(access.thread, evictor, memory);
        true
    }

    /// A stream with that stride is at `access`, which may be in an array of pointers.
    pub(super) fn note_stream(&mut self, access: Access, stride: isize) {
        if self.parts.indirect && stride.abs() == 1 {
            let candidate = &mut self.threads.entry(access.thread).or_default().candidate;
            // One that has had misses is kept until it has been looked into.
            if candidate.as_ref().is_none_or(|&(_, misses)| misses < CONTEXT / 2) {
                *candidate = Some((Sweep::new(access.page, stride), 0));
            }
        }
    }

    /// Learns of a miss that nothing foresaw.
    pub(super) fn note_miss(
        &mut self,
        access: Access,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        let thread = self.threads.entry(access.thread).or_default();
        let logged = self.temporal.locate(access.page, &thread.misses, &evictor.history);
        thread.misses.drain(..thread.misses.len().saturating_sub(CONTEXT - 1));
        thread.misses.push(access.page);
        self.indirect.note_miss();
        let candidate = thread.candidate.take_if(|(_, misses)| {
            *misses += 1;
            *misses == CONTEXT
        });
        if thread.forecast.as_mut().is_some_and(|(forecast, _)| forecast.note_stray()) {
            self.abandon(access.thread, evictor);
        }
        let thread = self.threads.entry(access.thread).or_default();
        let source = match (&mut thread.forecast, logged) {
            (Some((_, Source::Array(sweep))), _) => {
                sweep.note_stray(access.page);
                None
            }
            (Some((forecast, Source::Log(frontier))), Some(logged)) => {
                let (ahead, within) =
                    (forecast.len(), |gap: Option<usize>, most| gap.is_some_and(|gap| gap <= most));
                if within(logged.since(*frontier), CONTEXT * NEAR) {
                    // It has stepped over every tripwire.
                    self.advance(ahead, access, evictor, memory);
                    Some(Source::Log(logged.next()))
                } else if within(frontier.since(logged), 2 * ahead + NEAR) {
                    // The page has left since the forecast took it for local.
                    None
                } else {
                    self.abandon(access.thread, evictor);
                    Some(Source::Log(logged.next()))
                }
            }
            (None, Some(logged)) => Some(Source::Log(logged.next())),
            (Some(_), None) => None,
            (None, None) => candidate
                .and_then(|(sweep, _)| self.indirect.try_stream(sweep, &thread.misses, memory))
                .or_else(|| {
                    let look = || self.search.look(&self.temporal.log, &evictor.history, memory);
                    let sweep = self.parts.indirect.then(look)??;
                    self.indirect
                        .locate(sweep, &thread.misses, memory)
                        .inspect(|_| self.search.note_find())
                })
                .map(Source::Array),
        };
        if self.parts.temporal {
            self.temporal.log.append(access.thread, access.page, &evictor.history);
        }
        if let Some(source) = source {
            let current = &mut self.threads.entry(access.thread).or_default().forecast;
            let kept = current.take().map(|(forecast, _)| forecast);
            *current =
                Some((kept.unwrap_or_else(|| Forecast::new(evictor.history.clock())), source));
        }
        self.top_up(access.thread, evictor, memory);
    }

    /// Ends the forecasts that were last seen at or before `clock`.
    pub(super) fn retire(&mut self, clock: u64, evictor: &mut Evictor) {
        for thread in Vec::from_iter(self.threads.keys().copied()) {
            if self.forecast_of(thread).is_some_and(|(forecast, _)| forecast.seen_at <= clock) {
                self.abandon(thread, evictor);
            }
        }
    }

    pub(super) fn tripwires(&self) -> usize {
        TRIPWIRES * self.forecasts()
    }

    fn forecasts(&self) -> usize {
        self.threads.values().filter(|thread| thread.forecast.is_some()).count()
    }

    fn forecast_of(&mut self, thread: u8) -> Option<&mut (Forecast, Source)> {
        self.threads.get_mut(&thread)?.forecast.as_mut()
    }

    fn accuracy_of(&mut self, source: &Source) -> &mut Accuracy {
        match source {
            Source::Log(_) => &mut self.temporal.accuracy,
            Source::Array(_) => &mut self.indirect.accuracy,
        }
    }

    fn advance(
        &mut self,
        entries: usize,
        access: Access,
        evictor: &mut Evictor,
        memory: &mut dyn Memory,
    ) {
        let thread = self.threads.entry(access.thread).or_default();
        let Some((mut forecast, source)) = thread.forecast.take() else { return };
        // An array can be read again, so it need not fill the log.
        let logs = matches!(source, Source::Log(_));
        let hits = forecast.advance(entries, access, evictor, memory, |page, evictor| {
            if logs {
                self.temporal.log.append(access.thread, page, &evictor.history);
            }
        });
        let accuracy = self.accuracy_of(&source);
        accuracy.judge(hits, 1.0);
        if forecast.is_accurate() {
            self.threads.entry(access.thread).or_default().forecast = Some((forecast, source));
        } else {
            accuracy.share = 0.0;
            forecast.abandon(evictor);
        }
    }

    fn top_up(&mut self, thread: u8, evictor: &mut Evictor, memory: &mut dyn Memory) {
        let (forecasts, capacity) = (self.forecasts(), memory.capacity());
        let Some(Thread { forecast: Some((forecast, source)), .. }) = self.threads.get_mut(&thread)
        else {
            return;
        };
        // The log has only misses, so it cannot tell which local pages are needed.
        if let Source::Array(sweep) = source
            && forecast.is_proven()
        {
            sweep.fetch_array(evictor, memory);
            forecast.look_ahead(evictor, memory, |_, memory| sweep.next(memory));
        }
        // As for streams, an eighth of memory may wait for use.
        forecast.top_up(
            capacity / 8 / forecasts,
            evictor,
            memory,
            |evictor, memory| match source {
                Source::Log(position) => self.temporal.next(position, capacity, &evictor.history),
                Source::Array(sweep) => sweep.next(memory),
            },
        );
    }

    fn abandon(&mut self, thread: u8, evictor: &mut Evictor) {
        if let Some((forecast, source)) =
            self.threads.get_mut(&thread).and_then(|thread| thread.forecast.take())
        {
            self.accuracy_of(&source).judge(forecast.abandon(evictor), 0.0);
        }
    }
}
