//! Pure access patterns.

use super::{Timed, digest, mix, noise};

const PAGE_WORDS: usize = 512;

fn page(words: &[u64], index: usize) -> u64 {
    digest(words[index * PAGE_WORDS..][..PAGE_WORDS].iter().copied())
}

/// Gives each thread its own part.
fn in_parallel(bytes: usize, threads: usize, work: fn(&[u64]) -> u64) -> Timed {
    let words = noise(bytes);
    Box::new(move || {
        std::thread::scope(|scope| {
            let parts = words.chunks_exact(words.len() / threads / PAGE_WORDS * PAGE_WORDS);
            let running: Vec<_> = parts.map(|part| scope.spawn(move || work(part))).collect();
            digest(running.into_iter().map(|thread| thread.join().expect("it cannot panic")))
        })
    })
}

pub fn scan<const THREADS: usize>(bytes: usize) -> Timed {
    in_parallel(bytes, THREADS, |part| {
        digest((0..4).map(|_| digest(std::hint::black_box(part).iter().copied())))
    })
}

/// Every fifth page, in alternating directions.
pub fn stride<const THREADS: usize>(bytes: usize) -> Timed {
    in_parallel(bytes, THREADS, |part| {
        let pages = part.len() / PAGE_WORDS;
        let pass = |n: usize| {
            (n % 5..pages)
                .step_by(5)
                .map(move |i| if n.is_multiple_of(2) { i } else { pages - 1 - i })
        };
        digest((0..10).flat_map(pass).map(|index| page(part, index)))
    })
}

pub fn gups(bytes: usize) -> Timed {
    let mut words = noise(bytes);
    Box::new(move || {
        let length = words.len();
        let update = |n: u64| {
            let word = &mut words[mix(!n) as usize % length];
            *word ^= n;
            *word
        };
        digest((0..(2 * length / PAGE_WORDS) as u64).map(update))
    })
}

/// A quarter of the pages, scattered, get three visits for each page that the scan reads.
pub fn hot_set_beside_a_scan(bytes: usize) -> Timed {
    let words = noise(bytes);
    let pages = words.len() / PAGE_WORDS;
    let hot = move |n: usize| mix(mix(n as u64) % (pages as u64 / 4)) as usize % pages;
    Box::new(move || {
        let visits =
            (0..3 * pages).flat_map(|n| [n % pages, hot(3 * n), hot(3 * n + 1), hot(3 * n + 2)]);
        digest(visits.map(|index| page(&words, index)))
    })
}

/// Values of 1 KiB, with a tenth of the requests writing, and popularity by Zipf's law.
pub fn key_value(bytes: usize) -> Timed {
    const VALUE_WORDS: usize = 128;
    let mut words = noise(bytes);
    Box::new(move || {
        let (keys, mut rng) = (words.len() / VALUE_WORDS, fastrand::Rng::with_seed(1));
        let request = |n: usize| {
            let rank = (keys as f64).powf(rng.f64()) as u64;
            let value = &mut words[mix(rank) as usize % keys * VALUE_WORDS..][..VALUE_WORDS];
            if n.is_multiple_of(10) {
                value[0] += 1;
            }
            digest(value.iter().copied())
        };
        digest((0..4 * keys).map(request))
    })
}
