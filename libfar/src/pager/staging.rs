//! Addresses of our own, to and from which `UFFDIO_MOVE` can take frames.

use std::sync::Mutex;

use nix::errno::Errno;

use super::fault::LONGEST_RUN;
use far_sys::addr::{Page, PageNo, Run, WINDOW_PAGES};
use far_sys::mapping::Mapping;
use far_sys::mm::{self, Hint};
use far_sys::uffd::Uffd;

pub struct Staging {
    /// Two windows' worth, between margins that keep a neighbour's population ahead out of them.
    mapping: Mapping<Page>,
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
    pub fn new(uffd: &Uffd) -> Result<Self, Errno> {
        let mapping = Mapping::private(2 * (WINDOW_PAGES + LONGEST_RUN))?;
        mm::hint(mapping.run(), Hint::DontFork)?;
        let staging = Self { mapping, on_offer: Mutex::default() };
        uffd.register(Run { start: staging.outgoing().start, end: staging.incoming().end })?;
        Ok(staging)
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
    pub fn take_back(&self, page: PageNo, uffd: &Uffd) -> bool {
        let Ok(mut offer) = self.on_offer.try_lock() else { return false };
        let Ok(at) = offer.pages.binary_search_by_key(&page, |&(page, _)| page) else {
            return false;
        };
        let place = offer.pages[at].1;
        let copied = uffd.copy(page, std::slice::from_ref(self.staged(place)), false).is_ok();
        offer.taken_back.extend(copied.then_some(place));
        copied
    }

    /// Where evicted pages wait to be stored. It is empty between batches.
    pub fn outgoing(&self) -> Run {
        Run::new(self.mapping.run().start + LONGEST_RUN, WINDOW_PAGES)
    }

    /// One of those pages, which must be there.
    pub fn staged(&self, index: usize) -> &Page {
        &self.mapping[LONGEST_RUN + index]
    }

    /// Where recycled frames are filled.
    pub fn incoming(&self) -> Run {
        Run::new(self.outgoing().end, WINDOW_PAGES)
    }

    pub fn unlock(&self) {
        let _ = mm::unlock(self.mapping.run());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_can_be_taken_back_once_and_only_while_it_is_on_offer() {
        let (uffd, program) = (Uffd::open(None).unwrap(), Mapping::<Page>::private(2).unwrap());
        let (staging, page) = (Staging::new(&uffd).unwrap(), program.run().start);
        uffd.register(program.run()).unwrap();
        uffd.copy(staging.outgoing().start, &[Page::ZERO, Page([7; _])], false).unwrap();
        let taken = staging.offer_during(vec![(page, 1), (page + 1, 0)], || {
            assert!(staging.take_back(page, &uffd) && !staging.take_back(page, &uffd));
        });
        assert!(taken == [1] && program[0] == Page([7; _]) && !staging.take_back(page + 1, &uffd));
    }
}
