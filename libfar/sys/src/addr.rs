//! Pages, and the numbers that name them.

use std::fmt;
use std::ops::{Add, Sub};

/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;
/// Pages in a window: the 2 MiB that one of the kernel's page tables maps.
pub const WINDOW_PAGES: usize = 512;

/// The contents of one page.
#[derive(Clone, PartialEq, Eq)]
#[repr(C, align(4096))]
pub struct Page(pub [u8; PAGE_SIZE]);

impl Page {
    /// A page of zeros.
    pub const ZERO: Page = Page([0; PAGE_SIZE]);

    /// Whether every byte is zero.
    pub fn is_zero(&self) -> bool {
        self.0.as_chunks::<64>().0.iter().all(|line| *line == [0; 64])
    }

    /// Adjacent pages as bytes.
    pub fn bytes(pages: &[Page]) -> &[u8] {
        // SAFETY: a page is plain bytes with no padding.
        unsafe { std::slice::from_raw_parts(pages.as_ptr().cast(), size_of_val(pages)) }
    }

    /// Adjacent pages as writable bytes.
    pub fn bytes_mut(pages: &mut [Page]) -> &mut [u8] {
        // SAFETY: a page is plain bytes with no padding, and any bytes make a page.
        unsafe { std::slice::from_raw_parts_mut(pages.as_mut_ptr().cast(), size_of_val(pages)) }
    }
}

/// A virtual page number.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageNo(pub usize);

impl PageNo {
    /// One past the last page that a program can map without asking for 57-bit addresses.
    pub const LIMIT: PageNo = PageNo((1 << 35) - 1);

    /// The page that holds `address`.
    #[inline]
    pub const fn containing(address: usize) -> Self {
        Self(address / PAGE_SIZE)
    }

    /// The address of the page's first byte.
    #[inline]
    pub const fn address(self) -> usize {
        self.0 * PAGE_SIZE
    }

    /// The window that holds the page.
    #[inline]
    pub const fn window(self) -> WindowNo {
        WindowNo(self.0 / WINDOW_PAGES)
    }

    /// The page's position within its window.
    #[inline]
    pub const fn index_in_window(self) -> usize {
        self.0 % WINDOW_PAGES
    }

    /// The page `pages` further on, or back. Past either end it names no mappable page.
    pub const fn offset(self, pages: isize) -> Self {
        Self(self.0.wrapping_add_signed(pages))
    }

    /// The signed number of pages from `origin` to this page.
    #[inline]
    pub const fn offset_from(self, origin: Self) -> isize {
        self.0.wrapping_sub(origin.0) as isize
    }
}

impl Add<usize> for PageNo {
    type Output = PageNo;
    fn add(self, pages: usize) -> PageNo {
        PageNo(self.0 + pages)
    }
}

impl Sub for PageNo {
    type Output = usize;
    fn sub(self, earlier: PageNo) -> usize {
        self.0 - earlier.0
    }
}

impl fmt::Debug for PageNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.address())
    }
}

/// The number of an aligned 2 MiB of virtual addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WindowNo(pub usize);

impl WindowNo {
    /// The pages of the window.
    pub const fn pages(self) -> Run {
        Run::new(PageNo(self.0 * WINDOW_PAGES), WINDOW_PAGES)
    }
}

/// A page of emulated physical memory, which is what MARB's trace speaks of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameNo(pub usize);

/// Consecutive virtual pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Run {
    /// The first page.
    pub start: PageNo,
    /// One past the last page.
    pub end: PageNo,
}

impl Run {
    /// Every page that far can manage.
    pub const ALL: Run = Run { start: PageNo(0), end: PageNo::LIMIT };

    /// `pages` pages from `start`.
    pub const fn new(start: PageNo, pages: usize) -> Self {
        Self { start, end: PageNo(start.0 + pages) }
    }

    /// The pages that `bytes` bytes at `address` touch, cut off at [`PageNo::LIMIT`].
    #[inline]
    pub fn covering(address: usize, bytes: usize) -> Self {
        let start = PageNo::containing(address);
        let end = PageNo(address.saturating_add(bytes).div_ceil(PAGE_SIZE));
        Self { start, end: if bytes == 0 { start } else { end } }.intersect(Self::ALL)
    }

    /// The same, if a mapping call would accept them: `address` is aligned, and none is cut off.
    pub fn exactly(address: usize, bytes: usize) -> Option<Self> {
        Some(Self::covering(address, bytes))
            .filter(|run| run.address() == address && run.bytes() >= bytes)
    }

    /// The number of pages.
    pub const fn len(self) -> usize {
        self.end.0 - self.start.0
    }

    /// Whether there are no pages.
    pub const fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The address of the first byte.
    #[inline]
    pub const fn address(self) -> usize {
        self.start.address()
    }

    /// The length in bytes.
    pub const fn bytes(self) -> usize {
        self.len() * PAGE_SIZE
    }

    /// Whether `page` is one of the pages.
    #[inline]
    pub fn contains(self, page: PageNo) -> bool {
        self.start <= page && page < self.end
    }

    /// Whether any page is in both.
    pub fn overlaps(self, other: Run) -> bool {
        !self.intersect(other).is_empty()
    }

    /// The shortest run that holds both.
    #[inline]
    pub fn hull(self, other: Self) -> Self {
        Self { start: self.start.min(other.start), end: self.end.max(other.end) }
    }

    /// The pages that are in both.
    #[inline]
    pub fn intersect(self, other: Run) -> Run {
        let start = self.start.max(other.start);
        Run { start, end: self.end.min(other.end).max(start) }
    }

    /// The first `pages` pages, or all if there are fewer, and the rest.
    pub fn split_at(self, pages: usize) -> (Run, Run) {
        let cut = self.start + pages.min(self.len());
        (Run { end: cut, ..self }, Run { start: cut, ..self })
    }

    /// Each page in ascending order.
    #[inline]
    pub fn pages(self) -> impl DoubleEndedIterator<Item = PageNo> + Clone {
        (self.start.0..self.end.0).map(PageNo)
    }

    /// Pieces of at most `pages` pages.
    pub fn chunks(self, pages: usize) -> impl Iterator<Item = Run> {
        self.pages().step_by(pages).map(move |start| Run::new(start, pages).intersect(self))
    }

    /// Joins ascending neighbours into runs.
    pub fn coalesce(pages: impl IntoIterator<Item = PageNo>) -> impl Iterator<Item = Run> {
        let mut pages = pages.into_iter().peekable();
        std::iter::from_fn(move || {
            let mut run = Run::new(pages.next()?, 1);
            while pages.next_if_eq(&run.end).is_some() {
                run.end = run.end + 1;
            }
            Some(run)
        })
    }
}

impl From<PageNo> for Run {
    fn from(page: PageNo) -> Run {
        Run::new(page, 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn covering_rounds_outwards_and_survives_overflow() {
        assert_eq!(Run::covering(4095, 2), Run::new(PageNo(0), 2));
        assert!(Run::covering(4097, 0).is_empty());
        assert_eq!(Run::covering(4096, usize::MAX).end, PageNo::LIMIT);
        assert!(Run::covering(usize::MAX, 10).is_empty());
    }

    #[test]
    fn coalesce_joins_only_ascending_neighbours() {
        let runs: Vec<_> = Run::coalesce([1, 2, 3, 5, 4].map(PageNo)).map(Run::len).collect();
        assert_eq!(runs, [3, 1, 1]);
    }
}
