//! What is special to a user who gets only user-mode faults. `unmodified.rs` runs its cases as one.

mod container;
mod limits;
mod setup;
mod table;

use far_tests::Job;

/// A job of such a user.
fn limited(flags: &str) -> Job {
    let setting = std::fs::read_to_string("/proc/sys/vm/unprivileged_userfaultfd").unwrap();
    assert_eq!(setting.trim(), "0", "these tests need vm.unprivileged_userfaultfd=0");
    Job::unprivileged(flags)
}
