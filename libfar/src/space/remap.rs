//! `mremap`.

use nix::errno::Errno;

use super::Space;
use far_sys::addr::{PAGE_SIZE, PageNo, Run};
use far_sys::diag;
use far_sys::raw::syscall;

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
        unsafe { syscall(libc::SYS_mremap, args) }
    }
}

impl Space {
    /// `mremap`.
    ///
    /// # Safety
    /// As for `mremap`.
    pub unsafe fn mremap(&mut self, request: RemapRequest) -> Result<usize, Errno> {
        let has = |flag| request.flags & flag != 0;
        let old = Run::covering(request.address, request.old_bytes);
        let target = Run::covering(
            request.new_address,
            if has(libc::MREMAP_FIXED) { request.new_bytes } else { 0 },
        );
        let is_far = |run| !self.areas.far_within(run).is_empty();
        let mut fence =
            self.pager().filter(|_| is_far(old) || is_far(target)).map(|pager| pager.fence(old));
        if let Some(fence) = fence.as_mut().filter(|_| !target.is_empty()) {
            fence.extend(target);
        }
        // SAFETY: the caller's.
        let address = unsafe { request.issue() }?;

        let new = Run::covering(address, request.new_bytes);
        let (kept, cut_off) = old.split_at(new.len());
        let parts = self.areas.within(kept);
        let moved_to = |page: PageNo| new.start + (page - old.start);
        if let Some(fence) = fence.as_mut().filter(|_| target.is_empty()) {
            fence.extend(new);
        }
        self.vacate(fence.as_ref(), cut_off);
        self.vacate(
            fence.as_ref(),
            if new.start == old.start { new.split_at(kept.len()).1 } else { new },
        );
        self.mappings.vacancies.remove(new);
        for (part, area) in parts {
            // Growth takes after the last page.
            let end = if part.end == kept.end { new.end } else { moved_to(part.end) };
            let now = Run { start: moved_to(part.start), end };
            self.areas.set(now, Some(area));
            if let (Some(pager), Some(fence), true) =
                (self.pager(), &fence, area.far && new.start != old.start)
            {
                fence.forget(now);
                fence.relocate(part, now.start);
                if let Err(errno) = pager.register(vec![now]) {
                    diag::fatal(format_args!("cannot go on paging a moved mapping ({errno})"));
                }
            }
        }
        if new.start != old.start && !has(libc::MREMAP_DONTUNMAP) {
            self.vacate(None, kept);
        }
        drop(fence);
        if new.len() > kept.len() {
            self.adopt_if_large(new, kept.len());
        }
        Ok(address)
    }

    /// Starts paging a local mapping that has grown, and whose first `used` pages may be in RAM.
    fn adopt_if_large(&mut self, run: Run, used: usize) {
        if let Some(area) = self.areas.at(run.start).filter(|area| !area.far)
            && self.deserves_paging(run.bytes(), self.areas.local_pages() * PAGE_SIZE)
            && let Some(pager) = self.start()
        {
            let fence = pager.fence(run);
            fence.forget(run);
            if self.page(pager, run, area).is_ok() {
                fence.adopt(run.split_at(used).0);
            }
        }
    }
}
