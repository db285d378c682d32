//! The builder, in a process in which even modest allocations are far.

use libfar::api::{Builder, FarAlloc, statistics};

#[global_allocator]
static ALLOCATOR: FarAlloc = FarAlloc::with_min_size(20_000);

#[test]
fn a_large_environment_does_not_start_the_runtime_first() {
    for number in 0..1000 {
        // SAFETY: this is the only test in its process.
        unsafe { std::env::set_var(format!("PADDING_{number}"), "x") };
    }
    Builder::new().local("4M").store("mem:").start().unwrap();
    assert_eq!(statistics().unwrap().budget_bytes, 4 << 20);
}
