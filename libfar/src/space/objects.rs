//! Large objects of the malloc family. They share a few big mappings, because a program may have
//! more live objects than the kernel allows mappings.

use std::collections::{BTreeMap, VecDeque};

use far_sys::addr::{PAGE_SIZE, PageNo, Run, WINDOW_PAGES};
use far_sys::{diag, mm};
use nix::errno::Errno;

use super::areas::Area;
use super::region::{self, Zone};
use super::{MapRequest, RemapRequest, Space};
use crate::pager::{Advice, RangeLock};
use crate::store::plaintext;

/// Freed objects up to this size are kept mapped for reuse, as glibc's heap would keep them.
const LARGEST_SPARE: usize = (32 << 20) / PAGE_SIZE;
const SPARE_PAGES: usize = 2 * LARGEST_SPARE;
/// Once there is paging they take at most one part in this many of the budget, and only until an
/// allocation finds that none fits. A loop that frees one temporary and makes the next still saves
/// discarding and populating it.
const SPARE_SHARE: usize = 8;
/// Each object that is moved costs up to two of the kernel's 65,530 mappings. So among more objects than
/// this, those that are smaller than a block are copied.
const MOST_MOVED: usize = 8192;

#[derive(Clone, Copy)]
struct Object {
    /// Its addresses, which may leave it room to grow.
    extent: Run,
    pages: usize,
    /// It was moved here, so the kernel keeps it as a mapping of its own.
    moved: bool,
}

pub(super) struct Objects {
    zone: Zone,
    live: BTreeMap<PageNo, Object>,
    /// Oldest first.
    spare: VecDeque<Object>,
}

impl Objects {
    pub(super) const fn new() -> Self {
        Self {
            zone: Zone::new(region::LARGE_OBJECTS),
            live: BTreeMap::new(),
            spare: VecDeque::new(),
        }
    }

    /// The pages of the live objects.
    pub(super) fn in_use(&self) -> impl Iterator<Item = Run> {
        self.live.values().map(|object| object.extent.split_at(object.pages).0)
    }

    fn get(&self, address: usize) -> Object {
        let object = self.live.get(&PageNo::containing(address));
        let Some(object) = object.filter(|object| object.extent.address() == address) else {
            diag::fatal(format_args!("{address:#x} was freed already, or never allocated"))
        };
        *object
    }
}

/// A new object.
#[derive(Clone, Copy)]
pub struct Allocation {
    /// Where it is.
    pub address: usize,
    /// Whether it reads as zeros.
    pub zeroed: bool,
}

impl Space {
    /// A large object, or `None` if it is to come from the program's own allocator.
    pub fn allocate(&mut self, bytes: usize, alignment: usize) -> Option<Allocation> {
        let [pages, alignment] = [bytes, alignment].map(|it| it.div_ceil(PAGE_SIZE).max(1));
        let fits = |Object { extent, .. }: &Object| {
            (pages..=2 * pages).contains(&extent.len()) && extent.start.0.is_multiple_of(alignment)
        };
        let spare = &mut self.objects.spare;
        let mut reused = spare.iter().rposition(fits).and_then(|index| spare.remove(index));
        if let Some(pager) = self.pager().filter(|pager| pager.is_paging()) {
            // Dead contents are not to be read back, nor left for the evictor to write out.
            if let Some(evicted) = reused.take_if(|it| pager.has_evicted(it.extent)) {
                // SAFETY: a spare object is dead.
                unsafe { self.recycle(evicted) };
            }
            if reused.is_none() {
                self.keep_spare(WINDOW_PAGES);
            }
        }
        let object = match reused {
            Some(object) => Object { pages, ..object },
            None => Object { extent: self.extent(pages, alignment)?, pages, moved: false },
        };
        self.objects.live.insert(object.extent.start, object);
        self.pager().inspect(|pager| pager.note_mapped(object.extent));
        Some(Allocation { address: object.extent.address(), zeroed: reused.is_none() })
    }

    fn extent(&mut self, pages: usize, alignment: usize) -> Option<Run> {
        if pages.max(alignment) > region::LARGE_OBJECTS.len() || self.locking_future {
            return None;
        }
        let alignment = alignment.max(if pages >= WINDOW_PAGES { WINDOW_PAGES } else { 1 });
        self.objects.zone.vacancies.take(pages, alignment).or_else(|| {
            let slack = alignment.saturating_sub(region::BLOCK_PAGES);
            let blocks = self.grow(|space| &mut space.objects.zone, pages + slack)?;
            self.objects.zone.vacancies.add(blocks);
            self.objects.zone.vacancies.take(pages, alignment)
        })
    }

    /// Under a limit there may be no room to map it, which the move itself does not need.
    fn extent_to_move_to(&mut self, pages: usize) -> Option<Run> {
        let can_page = !self.locking_future && pages >= region::BLOCK_PAGES;
        let is_vacant = |&blocks: &Run| mm::map_vacant(blocks) != Err(Errno::EEXIST);
        self.extent(pages, 1)
            .or_else(|| can_page.then(|| self.objects.zone.next_blocks(pages))?.filter(is_vacant))
    }

    /// How many objects there are, and their size in bytes.
    pub fn object_totals(&self) -> (usize, usize) {
        (self.objects.live.len(), self.objects.in_use().map(Run::bytes).sum())
    }

    /// How many bytes of an object may be used.
    pub fn usable_size(&self, address: usize) -> usize {
        self.objects.get(address).pages * PAGE_SIZE
    }

    /// Frees an object.
    ///
    /// # Safety
    /// Nothing may use it afterwards.
    pub unsafe fn release(&mut self, address: usize) {
        let object = self.objects.get(address);
        self.objects.live.remove(&object.extent.start);
        plaintext::remove(address);
        if self.advised {
            [Advice::Normal, Advice::Unpin]
                .into_iter()
                .for_each(|it| self.advise(object.extent, it));
        }
        let paging = self.pager().filter(|pager| pager.is_paging());
        let allowed = paging.map_or(SPARE_PAGES, |pager| {
            (pager.budget_size().pages() / SPARE_SHARE).clamp(WINDOW_PAGES, SPARE_PAGES)
        });
        if object.extent.len() > LARGEST_SPARE.min(allowed)
            || paging.is_some_and(|pager| pager.has_evicted(object.extent))
            || !self.make_plain(object.extent)
        {
            // SAFETY: the caller's.
            return unsafe { self.recycle(object) };
        }
        self.objects.spare.push_back(object);
        self.keep_spare(allowed);
    }

    /// Gives up the oldest spare objects until they have at most so many pages.
    fn keep_spare(&mut self, pages: usize) {
        while self.objects.spare.iter().map(|object| object.extent.len()).sum::<usize>() > pages {
            let oldest = self.objects.spare.pop_front().expect("the sum is positive");
            // SAFETY: a spare object is dead.
            unsafe { self.recycle(oldest) };
        }
    }

    /// Makes an object's addresses plain zeroed far memory again, whatever the program did to them.
    ///
    /// # Safety
    /// The object must be dead.
    unsafe fn recycle(&mut self, Object { extent, moved, .. }: Object) {
        // Whole blocks go back to the kernel, or they would count against `ulimit -v` for ever. One is
        // kept if a smaller object has left it, so that a loop need not map it each time.
        self.objects.zone.vacancies.add(extent);
        let vacancy = self.objects.zone.vacancies.around(extent.start).unwrap_or(extent);
        let spared = if extent.len() < region::BLOCK_PAGES { region::BLOCK_PAGES } else { 0 };
        let blocks = region::whole_blocks(vacancy).split_at(spared).1;
        // SAFETY: nothing lives in the blocks.
        let is_unmapped =
            !blocks.is_empty() && unsafe { self.munmap(blocks.address(), blocks.bytes()) }.is_ok();
        let (mut before, mut after) = (extent, Run::default());
        if is_unmapped {
            self.objects.zone.take_back(blocks);
            before = extent.intersect(Run { start: PageNo(0), end: blocks.start });
            after = extent.intersect(Run { start: blocks.end, end: PageNo::LIMIT });
        }
        for part in [before, after].into_iter().filter(|part| !part.is_empty()) {
            // SAFETY: the object is dead.
            if !unsafe { !moved && self.clear(part) || self.map_afresh(part) } {
                self.objects.zone.vacancies.remove(part);
            }
        }
    }

    /// Undoes protection and locks, and returns whether `run` is then as far memory is when it is new.
    fn make_plain(&self, run: Run) -> bool {
        self.areas.within(run) == [(run, Area::FAR)] && mm::reset(run).is_ok()
    }

    /// Discards a run that is still plain far memory.
    ///
    /// # Safety
    /// Its contents must be dead.
    unsafe fn clear(&self, run: Run) -> bool {
        // SAFETY: the caller's.
        let discard =
            |lock: RangeLock<'static>| unsafe { lock.discard(run, libc::MADV_DONTNEED) }.is_ok();
        self.make_plain(run) && self.lock_range(run).is_some_and(discard)
    }

    /// # Safety
    /// The contents of `run` must be dead.
    unsafe fn map_afresh(&mut self, run: Run) -> bool {
        let (protection, flags) = (mm::READ_WRITE, mm::ANONYMOUS | libc::MAP_FIXED);
        let (address, bytes) = (run.address(), run.bytes());
        // Whatever its size, it is to be far again.
        self.areas.set(Run::from(run.start), Some(Area::FAR));
        // SAFETY: the caller's.
        unsafe { self.mmap(MapRequest { address, bytes, protection, flags, fd: -1, offset: 0 }) }
            .is_ok()
    }

    /// Resizes an object without copying a page, or returns `None` and leaves it as it was.
    ///
    /// # Safety
    /// As for `realloc`.
    pub unsafe fn resize(&mut self, address: usize, bytes: usize) -> Option<usize> {
        let (old, pages) = (self.objects.get(address), bytes.div_ceil(PAGE_SIZE));
        let mut new = Object { pages, ..old };
        if pages > old.extent.len() {
            if self.objects.live.len() > MOST_MOVED && old.pages < region::BLOCK_PAGES {
                return None;
            }
            // Where addresses are free, leave room for it to double again, unless that would be locked.
            let has_room = !mm::is_limited() && mm::check_plain(old.extent).is_ok();
            let roomy = pages.checked_mul(2).filter(|_| has_room);
            new.extent = roomy
                .and_then(|it| self.extent(it, 1))
                .or_else(|| self.extent_to_move_to(pages))?;
            new.moved = true;
            let request = RemapRequest {
                address,
                old_bytes: old.extent.bytes(),
                new_bytes: new.extent.bytes(),
                flags: libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED,
                new_address: new.extent.address(),
            };
            // SAFETY: the new extent is ours, and the caller gives up the old one.
            let moved = unsafe { self.remap(request, false) }.is_ok();
            // SAFETY: one of the two is now a hole, or may be.
            unsafe { self.recycle(Object { moved: true, ..if moved { old } else { new } }) };
            moved.then(|| self.objects.live.remove(&old.extent.start))?;
        } else if pages < old.pages
            && let Some(lock) = self.lock_range(old.extent)
        {
            // SAFETY: the caller gives up the tail. If it is locked, it merely stays.
            let _ = unsafe { lock.discard(old.extent.split_at(pages).1, libc::MADV_DONTNEED) };
        }
        self.objects.live.insert(new.extent.start, new);
        Some(new.extent.address())
    }
}
