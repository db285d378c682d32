//! Counts random keys in a table that is eight times the local budget.
//!
//! `cargo run --release --example histogram`

use libfar::api::{Advice, Builder, Error, FarVec, Update, statistics};

const BUCKETS: usize = 1 << 24;
const BATCH: usize = 1024;
const BATCHES: usize = 1000;

fn main() -> Result<(), Error> {
    Builder::new().local("8M").store("mem:").start()?;

    // Plain access pages, which suits a sweep. Every bucket starts at one.
    let mut counts = FarVec::from_fn(BUCKETS, |_| 1u32)?;

    // Random access goes by lines, a batch at a time.
    let (view, mut rng) = (counts.view_mut(), fastrand::Rng::with_seed(1));
    for _ in 0..BATCHES {
        let keys = [(); BATCH].map(|()| rng.usize(..BUCKETS));
        view.update_all(Update::Add, &keys, &[1; BATCH])?;
    }
    let so_far = statistics()?;
    println!("{} updates by line, {} pages in", so_far.line_accesses, so_far.pages_in);

    counts.advise(Advice::Sequential);
    println!("{} keys counted", counts.iter().map(|&count| count - 1).sum::<u32>());
    Ok(())
}
