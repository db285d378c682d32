//! A crate that knows libfar only by its git URL.

use libfar::api::FarVec;

fn main() -> Result<(), libfar::api::Error> {
    let squares = FarVec::from_fn(2 << 20, |n| n * n)?;
    assert!(squares.iter().enumerate().all(|(n, &square)| square == n * n));
    assert!(libfar::api::statistics()?.pages_in > 1000);
    println!("paged");
    Ok(())
}
