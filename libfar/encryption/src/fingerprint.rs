//! Tells whether two pages are the same, without keeping either.

use aegis::aegis128x2::Aegis128X2Mac;
use far_sys::addr::Page;
use far_sys::cache;

/// It must be random, and secret from whoever chooses the pages' contents.
pub type Key = [u8; 16];

/// A MAC of the page. Two pages that differ have the same one with odds of about one in 2^128,
/// whatever they hold. No unkeyed hash, and no fast keyed one, gives that bound.
///
/// The `next` page is prefetched meanwhile, which halves the time for pages that are not in the
/// cache.
pub fn fingerprint(key: &Key, page: &Page, next: Option<&Page>) -> u128 {
    /// The prefetches of a whole page at once would stall until most of it had come.
    const PART: usize = 1024;
    let mut mac = Aegis128X2Mac::<16>::new(key);
    for (part, ahead) in page.0.chunks(PART).zip(next.unwrap_or(page).0.chunks(PART)) {
        cache::prefetch(ahead);
        mac.update(part);
    }
    u128::from_ne_bytes(mac.finalize())
}

#[cfg(test)]
mod tests {
    use far_sys::addr::PAGE_SIZE;

    use super::*;

    const KEY: Key = [7; 16];

    #[test]
    fn every_byte_of_the_page_counts_and_none_of_the_next() {
        let of_zeros = fingerprint(&KEY, &Page::ZERO, None);
        for at in 0..PAGE_SIZE {
            let mut changed = Page::ZERO;
            changed.0[at] = 1;
            assert_ne!(fingerprint(&KEY, &changed, Some(&Page::ZERO)), of_zeros, "byte {at}");
            assert_eq!(fingerprint(&KEY, &Page::ZERO, Some(&changed)), of_zeros, "byte {at}");
        }
    }
}
