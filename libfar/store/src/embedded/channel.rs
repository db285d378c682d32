//! Carries out batches on a pool, with one system call for each run of neighbouring pages.

use std::io::IoSlice;
use std::sync::Arc;

use super::Member;
use super::free_queue::PoolPage;
use crate::lines;
use crate::lines::{LineReport, LineRequest};
use crate::{CHANNEL_BUFFER_PAGES, Channel, Completion, Lane, Request, Slot, StoreError, SwapAddr};
use far_sys::addr::Page;
use far_sys::mapping::Mapping;

pub(super) struct EmbeddedChannel {
    member: Arc<Member>,
    buffer: Mapping<Page>,
    /// Positions in the current batch, with their pages in the pool.
    located: Vec<(usize, PoolPage)>,
}

type Report<'a> = &'a mut dyn FnMut(Completion<'_>);

/// Stretches that are consecutive both in the batch and in the pool.
fn runs(located: &[(usize, PoolPage)]) -> impl Iterator<Item = &[(usize, PoolPage)]> {
    let runs = located.chunk_by(|a, b| a.0 + 1 == b.0 && a.1.0 + 1 == b.1.0);
    runs.flat_map(|run| run.chunks(CHANNEL_BUFFER_PAGES))
}

fn fail(run: &[(usize, PoolPage)], error: &StoreError, report: Report<'_>) {
    run.iter().for_each(|&(index, _)| report(Completion::Failed { index, error }));
}

impl EmbeddedChannel {
    pub(super) fn new(member: Arc<Member>, lane: Lane) -> Result<Self, StoreError> {
        let buffer = Mapping::private(CHANNEL_BUFFER_PAGES)
            .map_err(|errno| member.backing.error("map a buffer for", errno.into()))?;
        // A demand load should not have to allocate.
        let located = Vec::with_capacity(usize::from(lane == Lane::Demand));
        Ok(Self { member, buffer, located })
    }

    fn locate_loads(&mut self, batch: &[Request<'_>], report: Report<'_>) {
        let Member { pool, backing } = &*self.member;
        self.located.clear();
        for (index, request) in batch.iter().enumerate() {
            let Request::Load(at) = *request else { continue };
            match pool.translate(at) {
                Some(page) => self.located.push((index, page)),
                None => report(Completion::Failed { index, error: &backing.missing() }),
            }
        }
    }

    fn load(&mut self, batch: &[Request<'_>], report: Report<'_>) {
        self.locate_loads(batch, report);
        let backing = &self.member.backing;
        for run in runs(&self.located) {
            match backing.read(run[0].1, &mut self.buffer[..run.len()]) {
                Ok(pages) => report(Completion::Loaded { first: run[0].0, pages }),
                Err(error) => fail(run, &backing.error("read", error), report),
            }
        }
    }

    fn store(&mut self, batch: &[Request<'_>], report: Report<'_>) {
        let Member { pool, backing } = &*self.member;
        self.located.clear();
        for (index, request) in batch.iter().enumerate() {
            let page = match *request {
                Request::UnmappedStore(slot, _) => pool.allocate(slot),
                Request::MappedStore(slot, _) => pool.translate(SwapAddr { slot, frozen: false }),
                _ => continue,
            };
            match page {
                Some(page) => self.located.push((index, page)),
                None => report(Completion::Failed { index, error: &backing.full() }),
            }
        }
        for run in runs(&self.located) {
            let requests = &batch[run[0].0..][..run.len()];
            // Pages that are there already need no system call.
            if let Some(view) = backing.view()
                && requests.iter().all(|request| newly_mapped(request).is_none())
            {
                let pages = requests.iter().filter_map(Request::page);
                for (&(_, to), from) in run.iter().zip(pages) {
                    // SAFETY: nobody else uses a page that is being stored.
                    unsafe { view.at(to.0 as usize).fill(&from.0) };
                }
                continue;
            }
            let mut slices: Vec<_> = requests
                .iter()
                .filter_map(Request::page)
                .map(|page| IoSlice::new(&page.0))
                .collect();
            if let Err(error) = backing.write(run[0].1, &mut slices) {
                pool.release(requests.iter().filter_map(newly_mapped), backing);
                fail(run, &backing.error("write", error), report);
            }
        }
    }
}

fn newly_mapped(request: &Request<'_>) -> Option<Slot> {
    if let Request::UnmappedStore(slot, _) = request { Some(*slot) } else { None }
}

fn invalidated(request: &Request<'_>) -> Option<Slot> {
    if let Request::Invalidate(at) = request { Some(at.slot) } else { None }
}

impl Channel for EmbeddedChannel {
    /// Only reads from a disk gain by starting early. Everything else happens on completion.
    fn submit(&mut self, batch: &[Request<'_>]) {
        if batch.len() > 1 {
            self.locate_loads(batch, &mut |_| ());
            runs(&self.located).for_each(|run| self.member.backing.will_read(run[0].1, run.len()));
        }
    }

    fn complete(&mut self, batch: &[Request<'_>], report: Report<'_>) {
        let Member { pool, backing } = &*self.member;
        pool.release(batch.iter().filter_map(invalidated), backing);
        self.store(batch, report);
        self.load(batch, report);
    }

    fn complete_lines(&mut self, batch: &[LineRequest], report: LineReport<'_>) {
        lines::apply_all(&*self.member, batch, || self.member.backing.missing(), report);
    }
}
