//! `mremap`.

use far_sys::addr::{PAGE_SIZE, PageNo, Run};
use far_sys::mm;
use far_sys::raw::{forward, syscall};
use far_sys::uffd::Event;
use nix::errno::Errno;

use super::Space;
use crate::pager::{note_far, note_shared};

/// The arguments of `mremap`.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub struct RemapRequest {
    pub address: usize,
    pub old_bytes: usize,
    pub new_bytes: usize,
    pub flags: i32,
    pub new_address: usize,
}

impl RemapRequest {
    /// Makes the call as it stands.
    ///
    /// # Safety
    /// As for `mremap`.
    pub unsafe fn issue(self) -> Result<usize, Errno> {
        let Self { address, old_bytes, new_bytes, flags, new_address } = self;
        let args = [address, old_bytes, new_bytes, flags as usize, new_address];
        // SAFETY: the caller's.
        unsafe { forward(libc::SYS_mremap, args) }
    }
}

impl Space {
    /// `mremap`.
    ///
    /// # Safety
    /// As for `mremap`.
    pub unsafe fn mremap(&mut self, request: RemapRequest) -> Result<usize, Errno> {
        let target = Run::covering(request.new_address, request.new_bytes);
        // Threads may be reading what is replaced, and must see the old bytes or the new.
        let has_readers = request.flags & libc::MREMAP_FIXED != 0
            && (self.is_far(target) || mm::check_plain(target.start.into()) != Err(Errno::ENOMEM));
        // SAFETY: the caller's.
        unsafe { self.remap(request, has_readers) }
    }

    /// # Safety
    /// As for `mremap`. Unless it `has_readers`, no thread may touch the target meanwhile.
    pub(super) unsafe fn remap(
        &mut self,
        request: RemapRequest,
        has_readers: bool,
    ) -> Result<usize, Errno> {
        let old = Run::covering(request.address, request.old_bytes);
        // SAFETY: the caller's.
        if unsafe { self.grow_in_place(request, old) } {
            return Ok(request.address);
        }
        let is_fixed = request.flags & libc::MREMAP_FIXED != 0;
        let target =
            Run::covering(request.new_address, if is_fixed { request.new_bytes } else { 0 });
        let mut lock = self
            .pager()
            .filter(|_| self.is_far(old) || self.is_far(target))
            .map(|pager| pager.lock_range(old));
        lock.iter_mut().for_each(|lock| lock.extend(target));
        let given_up = if has_readers { Vec::new() } else { self.given_up(request, old, target) };
        // SAFETY: the caller's.
        let address = unsafe {
            lock.iter().for_each(|lock| lock.suspend(given_up.clone()));
            request.issue()
        };
        let address =
            address.inspect_err(|_| lock.iter().for_each(|it| it.resume(given_up.clone())))?;

        let new = Run::covering(address, request.new_bytes);
        let (kept, cut_off) = old.split_at(new.len());
        let parts = self.areas.within(kept);
        if self.is_far(kept) {
            note_far(new);
        } else if parts.is_empty() {
            note_shared(new);
        }
        // What was not suspended has raised events, which say the same as the rest of this.
        let events = lock.as_mut().map_or(Vec::new(), |lock| {
            lock.extend(if target.is_empty() { new } else { Run::default() });
            lock.catch_up();
            lock.layout_changes()
        });
        let has_moved =
            |event: &Event| matches!(event, Event::Remap { to, .. } if to.overlaps(new));
        let by_event = events.iter().any(has_moved);
        self.note_changes(events);
        self.vacate(lock.as_ref(), cut_off);
        if by_event {
            self.areas.set(new, self.areas.at(new.start));
            return Ok(address);
        } else if new.start != old.start {
            self.vacate(lock.as_ref(), new);
        }
        self.occupy(new, None);
        let moved_to = |page: PageNo| new.start + (page - old.start);
        for (part, area) in parts {
            // Growth takes after the last page.
            let end = if part.end == kept.end { new.end } else { moved_to(part.end) };
            let now = Run { start: moved_to(part.start), end };
            self.areas.set(now, Some(area));
            if let Some(lock) =
                lock.as_ref().filter(|_| given_up.iter().any(|run| run.overlaps(part)))
            {
                if now.start != part.start {
                    lock.relocate(part, now.start);
                }
                lock.resume(vec![now]);
                // The kernel has filled the growth of a locked mapping.
                let growth = now.split_at(part.len()).1;
                if !growth.is_empty() && mm::check_plain(growth) == Err(Errno::EBUSY) {
                    lock.adopt(growth);
                }
            }
        }
        if new.start != old.start && request.flags & libc::MREMAP_DONTUNMAP == 0 {
            self.vacate(None, kept);
        }
        drop(lock);
        if new.len() > kept.len() {
            self.adopt_if_large(new, kept.len());
        }
        Ok(address)
    }

    /// Makes the call if all that it does is to lengthen a far mapping where it is, which the kernel
    /// would try first too. No page moves, so that takes no range lock. Returns whether it has.
    ///
    /// # Safety
    /// As for `mremap`.
    unsafe fn grow_in_place(&mut self, request: RemapRequest, old: Run) -> bool {
        let RemapRequest { address, old_bytes, new_bytes, flags, .. } = request;
        let new = Run::covering(address, new_bytes);
        let may_grow = flags & !libc::MREMAP_MAYMOVE == 0 && (1..new.len()).contains(&old.len());
        let last = may_grow.then(|| self.areas.at(old.end.offset(-1))).flatten();
        let Some(area) = last.filter(|area| area.far) else { return false };
        // SAFETY: the caller's.
        let has_grown = unsafe { syscall(libc::SYS_mremap, [address, old_bytes, new_bytes, 0]) };
        if has_grown.is_ok() {
            self.catch_up();
            note_far(new);
            let growth = Run { start: old.end, ..new };
            self.occupy(growth, Some(area));
            self.pager().inspect(|pager| pager.note_mapped(growth));
        }
        has_grown.is_ok()
    }

    /// The far runs that no thread may touch during the call, and that can be suspended for it.
    fn given_up(&self, request: RemapRequest, old: Run, target: Run) -> Vec<Run> {
        let has = |flag| request.flags & flag != 0;
        let far = self.areas.far_within(old);
        // Suspending only the part of a mapping that we know of would split it, and fail the call.
        let is_known = [0, old.len()].contains(&far.iter().map(|run| run.len()).sum());
        let is_valid = Run::exactly(request.address, request.old_bytes).is_some()
            && (1..=Run::ALL.bytes()).contains(&request.new_bytes)
            && (!has(libc::MREMAP_FIXED) || has(libc::MREMAP_MAYMOVE) && !old.overlaps(target));
        if !is_known || !is_valid || has(libc::MREMAP_DONTUNMAP) {
            return Vec::new();
        }
        let new_pages = request.new_bytes.div_ceil(PAGE_SIZE);
        let may_move =
            has(libc::MREMAP_FIXED) || has(libc::MREMAP_MAYMOVE) && new_pages > old.len();
        let leaving = if may_move { old } else { old.split_at(new_pages).1 };
        [leaving, target].into_iter().flat_map(|run| self.areas.far_within(run)).collect()
    }

    /// Starts paging a local mapping that has grown, and whose first `used` pages may be in RAM.
    fn adopt_if_large(&mut self, run: Run, used: usize) {
        if let Some(area) = self.areas.at(run.start).filter(|area| !area.far)
            && self.deserves_paging(run.bytes(), self.areas.local_pages() * PAGE_SIZE)
        {
            self.adopt(run, area, run.split_at(used).0);
        }
    }
}
