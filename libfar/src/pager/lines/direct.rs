//! Line access by the program's own thread, to a store that is mapped into the process.
//!
//! The thread claims nothing. It marks the page `HasRoute` and works under a [`Term`], which the next
//! claim of such a page ends, as does any range lock.

use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, SeqCst};

use far_emul::mec::{LoadValueCache, Lookup};
use far_policy::Place;
use far_store::lines::{LINE_WORDS, MappedPages};
use far_sys::addr::PageNo;

use super::Lines;
use crate::pager::Pager;
use crate::pager::entry::{Entry, Flag};
use crate::pager::routes::{self, Route};
use crate::twin::lease::{Lease, Sequence, Sequences, Term};
use crate::twin::protocol::{self, Bus, Mode, Side};
use crate::twin::resident::Mappings;
use crate::twin::{Action, Batch, Cell, Op, Width};

/// How many lines of a batch are on their way to the processor at once.
const IN_FLIGHT: usize = 128;

pub(super) struct Direct {
    pages: Arc<dyn MappedPages>,
    sequences: Sequences,
    routes: &'static [AtomicU64],
    lease: &'static Lease,
}

impl Direct {
    pub(super) fn new(pager: &Pager, sequences: Option<Sequences>) -> Option<Self> {
        let (pages, sequences) = (pager.store.mapped_pages()?, sequences?);
        let routes = &pager.table.routes;
        Some(Self { pages, sequences, routes: routes.open().ok()?, lease: &routes.lease })
    }

    /// The calling thread's way in, if it has one.
    #[inline]
    pub(super) fn for_this_thread<'a>(&'a self, lines: &'a Lines) -> Option<ThreadAccess<'a>> {
        Some(ThreadAccess { lines, direct: self, sequence: self.sequences.of_this_thread()? })
    }
}

/// Line access by one thread, with its restartable sequence.
#[derive(Clone, Copy)]
pub(super) struct ThreadAccess<'a> {
    lines: &'a Lines,
    direct: &'a Direct,
    sequence: Sequence,
}

#[inline(always)]
fn prefetch(route: &Route) {
    // SAFETY: a prefetch never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(route.target().cast()) }
}

impl<'a> ThreadAccess<'a> {
    pub(super) fn core(self) -> usize {
        self.sequence.core
    }

    /// The way to a page, good while the term lasts.
    #[inline(always)]
    fn route(&self, term: Term<'_>, page: PageNo, write: bool) -> Route {
        let known = routes::known(self.direct.routes, page);
        if known.allows(write) { known } else { self.find_route(term, page, write, known) }
    }

    #[cold]
    fn find_route(&self, term: Term<'_>, page: PageNo, write: bool, known: Route) -> Route {
        let found = self.look_up(page, write);
        if let Some((route, word)) = found.zip(routes::word_of(self.direct.routes, page)) {
            term.compare_swap(word, known.0, route.0);
        }
        found.unwrap_or(Route::real(page))
    }

    /// A route that is worth remembering.
    fn look_up(&self, page: PageNo, write: bool) -> Option<Route> {
        let table = self.lines.pager.table;
        // The range lock comes first: one that is released by now has left the entry as it will stay.
        if table.is_range_locked(page.into()) || !self.lines.is_current() {
            return None;
        }
        let word = table.entries.get(table.frame(page)?.0)?;
        loop {
            let entry = Entry(word.load(SeqCst));
            let Some(at) = entry.lines_at(write) else {
                return (entry.place() == Place::Local).then_some(Route::real(page));
            };
            if word.compare_exchange(entry.0, entry.with(Flag::HasRoute).0, SeqCst, SeqCst).is_ok()
            {
                return Some(Route::to_store(self.direct.pages.page(at, write)?, write));
            }
        }
    }

    /// The line that holds `cell`, by a route into the store.
    #[inline(always)]
    fn line(self, route: Route, cell: Cell) -> &'a [AtomicU64; LINE_WORDS] {
        let first = Cell { address: cell.address & !(8 * LINE_WORDS - 1), ..cell };
        // SAFETY: the route came from a page of `direct.pages`, which stays mapped.
        unsafe { &*route.to_word(first).target().cast() }
    }

    /// Takes the route to the cell's word. Returns the value as it was, or `None` if the term is
    /// over and nothing was done.
    #[inline(always)]
    fn commit(self, term: Term<'_>, route: Route, cell: Cell, action: Action) -> Option<u64> {
        // SAFETY: as in `line`, or else it is the cell's own page.
        let word = unsafe { &*route.target() };
        loop {
            let before = word.load(Acquire);
            let old = cell.within_word(before);
            if !action.writes() {
                return term.lasts().then_some(old);
            }
            let after = cell.placed_in(before, action.applied_to(old));
            if term.compare_swap_line(word, before, after) {
                return Some(old);
            } else if !term.lasts() {
                return None;
            }
        }
    }

    /// Carries out one action, unless its page is declined.
    #[inline]
    pub(super) fn access(self, cell: Cell, action: Action) -> Option<u64> {
        loop {
            let term = self.direct.lease.take(self.sequence, action.writes()).locked();
            let route = self.route(term, cell.page(), action.writes());
            if !route.is_to_store() {
                return None;
            }
            let old = if action.writes() {
                self.commit(term, route.to_word(cell), cell, action)
            } else {
                let chip = &mut Chip { line: self.line(route, cell), cache: Default::default() };
                Some(protocol::load(chip, Mode::OutOfOrder, cell)).filter(|_| term.lasts())
            };
            if old.is_some() {
                return old;
            }
        }
    }

    /// Carries out a batch, and returns how much of it went to the store.
    pub(super) fn batch(self, batch: &Batch, real: &mut Mappings) -> usize {
        let (mut done, mut served) = (0, 0);
        while done < batch.all().len() {
            done += batch.part(done, usize::MAX).specialised(
                // A branch on where each page is would often be mispredicted. But `commit` rewrites a
                // whole word, whose other bytes a device could be writing on the real side.
                #[inline(always)]
                |rest| match real.is_private() && rest.width() == Width::Eight {
                    true => self.for_one_term(rest, None, &mut served),
                    false => self.for_one_term(rest, Some(real), &mut served),
                },
            );
        }
        served
    }

    /// Returns how many elements were done before the term ended. Each first load is a prefetch, made
    /// one group ahead, so the processor's own cache holds the line until the second.
    #[inline(always)]
    fn for_one_term(
        self,
        batch: Batch,
        mut real: Option<&mut Mappings>,
        served: &mut usize,
    ) -> usize {
        let term = self.direct.lease.take(self.sequence, batch.op() != Op::Load);
        let [mut one, mut other] = [[Route(0); IN_FLIGHT]; 2];
        let (mut current, mut next, mut done) = (&mut one, &mut other, 0);
        self.find_routes(term, batch.part(0, IN_FLIGHT), current).iter().for_each(prefetch);
        while done < batch.all().len() {
            let group = batch.part(done, IN_FLIGHT);
            let later =
                self.find_routes(term, batch.part(done + group.all().len(), IN_FLIGHT), next);
            let count = self.follow_routes(term, group, current, later, real.as_deref_mut());
            *served += current[..count].iter().filter(|route| route.is_to_store()).count();
            done += count;
            if count < group.all().len() {
                break;
            }
            (current, next) = (next, current);
        }
        done
    }

    /// Does a group while it prefetches the `later` one, and returns how far it got. Without `real`,
    /// resident pages are reached as those in the store are.
    #[inline(always)]
    fn follow_routes(
        self,
        term: Term<'_>,
        group: Batch,
        routes: &[Route],
        later: &[Route],
        mut real: Option<&mut Mappings>,
    ) -> usize {
        // The fewer instructions this loop has, the more page walks the processor overlaps.
        for (at, &route) in routes[group.all()].iter().enumerate() {
            later.get(at).inspect(|route| prefetch(route));
            if let Some(real) = real.as_mut().filter(|_| !route.is_to_store()) {
                real.perform_in(&group, at);
            } else if let Some(old) = self.commit(term, route, group.cell(at), group.action(at)) {
                group.deliver(at, old);
            } else {
                return at;
            }
        }
        group.all().len()
    }

    /// The route to each element's word.
    #[inline(always)]
    fn find_routes<'r>(self, term: Term<'_>, group: Batch, buffer: &'r mut [Route]) -> &'r [Route] {
        let (write, table) = (group.op() != Op::Load, self.direct.routes);
        let (routes, mut common) = (&mut buffer[..group.all().len()], Route(u64::MAX));
        for (route, cell) in routes.iter_mut().zip(group.cells()) {
            *route = routes::known(table, cell.page()).to_word(cell);
            common.0 &= route.0;
        }
        if !common.allows(write) {
            let all = routes.iter_mut().zip(group.cells());
            for (route, cell) in all.filter(|(route, _)| !route.allows(write)) {
                *route = self.route(term, cell.page(), write).to_word(cell);
            }
        }
        routes
    }
}

/// The emulated top chip, for one pair of loads. The store is so near that a fetch is over at once.
struct Chip<'a> {
    line: &'a [AtomicU64; LINE_WORDS],
    cache: LoadValueCache<1>,
}

impl Bus for Chip<'_> {
    #[inline(always)]
    fn load(&mut self, cell: Cell, _: Side) -> u64 {
        match self.cache.load(cell.line()) {
            Lookup::Second(line) => return cell.within_line(&line),
            Lookup::Early => {}
            Lookup::First(ticket) => {
                let words = self.line.each_ref().map(|word| word.load(Acquire).to_le_bytes());
                self.cache.fill(ticket, words.as_flattened().try_into().expect("a line of words"));
            }
        }
        cell.width.fake()
    }

    fn fence(&mut self) {}

    fn invalidate(&mut self, _: Cell) {}

    fn safe_load(&mut self, cell: Cell) -> u64 {
        cell.within_word(self.line[cell.address / 8 % LINE_WORDS].load(Acquire))
    }
}
