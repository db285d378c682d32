//! Addresses of our own, to and from which `UFFDIO_MOVE` can take frames.

use std::mem::ManuallyDrop;
use std::sync::Mutex;

use far_sys::addr::{Page, PageNo, Run, WINDOW_PAGES};
use far_sys::diag;
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};
use nix::errno::Errno;

use super::kernel::Kernel;

pub struct Staging {
    outgoing: ManuallyDrop<Mapping<Page>>,
    incoming: ManuallyDrop<Mapping<Page>>,
    on_offer: Mutex<Offer>,
}

/// The outgoing pages, while they are being stored.
#[derive(Default)]
struct Offer {
    /// In ascending order, each with its place.
    pages: Vec<(PageNo, usize)>,
    taken_back: Vec<usize>,
}

impl Staging {
    pub fn new(kernel: &Kernel) -> Result<Self, Errno> {
        let area = || {
            // Never unmapped, since that would wait for an event that nobody may be there to read.
            let area = ManuallyDrop::new(Mapping::private(WINDOW_PAGES)?);
            mm::hint(area.run(), Hint::DontFork)?;
            kernel.uffd.register(area.run()).map(|()| area)
        };
        Ok(Self { outgoing: area()?, incoming: area()?, on_offer: Mutex::default() })
    }

    /// Runs `store`, during which a fault may [take back](Self::take_back) any of the outgoing
    /// `pages`. Returns the places of those that were.
    pub fn offer_during(&self, pages: Vec<(PageNo, usize)>, store: impl FnOnce()) -> Vec<usize> {
        let taken_back = Vec::with_capacity(pages.len());
        *self.on_offer.lock().unwrap() = Offer { pages, taken_back };
        store();
        std::mem::take(&mut *self.on_offer.lock().unwrap()).taken_back
    }

    /// Maps a copy of `page`, if it is on offer, so that its thread need not wait for the store.
    pub fn take_back(&self, page: PageNo, kernel: &Kernel) -> bool {
        let Ok(mut offer) = self.on_offer.try_lock() else { return false };
        let Ok(at) = offer.pages.binary_search_by_key(&page, |&(page, _)| page) else {
            return false;
        };
        let place = offer.pages[at].1;
        let copied = kernel.copy(page, std::slice::from_ref(self.staged(place)), false).is_ok();
        offer.taken_back.extend(copied.then_some(place));
        copied
    }

    /// Where evicted pages wait to be stored. It is empty between batches.
    pub fn outgoing(&self) -> Run {
        self.outgoing.run()
    }

    /// One of those pages, which must be there.
    pub fn staged(&self, index: usize) -> &Page {
        &self.outgoing[index]
    }

    /// Where recycled frames are filled.
    pub fn incoming(&self) -> Run {
        self.incoming.run()
    }

    pub fn unlock(&self) {
        [self.outgoing(), self.incoming()].into_iter().for_each(|area| _ = mm::unlock(area));
    }
}

/// Frees the frames in one of the two areas, even if an `mlockall` has just locked them.
///
/// # Safety
/// Their contents must be dead or kept elsewhere.
pub unsafe fn clear(kernel: &Kernel, area: Run) {
    // SAFETY: the caller's.
    if let Err(errno) = unsafe { kernel.discard_unregistered(area, libc::MADV_DONTNEED_LOCKED) } {
        diag::fatal(format_args!("cannot empty the staging area ({errno})"));
    }
}

#[cfg(test)]
mod tests {
    use far_sys::uffd::Uffd;

    use super::*;

    #[test]
    fn a_page_can_be_taken_back_once_and_only_while_it_is_on_offer() {
        let kernel = &Kernel::new(Uffd::open(None).unwrap(), Box::leak(Box::default()));
        let program = Mapping::<Page>::private(2).unwrap();
        let (staging, page) = (Staging::new(kernel).unwrap(), program.run().start);
        kernel.uffd.register(program.run()).unwrap();
        kernel.copy(staging.outgoing().start, &[Page::ZERO, Page([7; _])], false).unwrap();
        let taken = staging.offer_during(vec![(page, 1), (page + 1, 0)], || {
            assert!(staging.take_back(page, kernel) && !staging.take_back(page, kernel));
        });
        assert!(taken == [1] && program[0] == Page([7; _]) && !staging.take_back(page + 1, kernel));
    }
}
