//! Lets a program that links libfar use this library's runtime instead of its own.

use libfar::runtime::explicit::{TABLE, Table};

/// The symbol that `libfar::runtime::explicit::PRELOADED` names.
#[unsafe(no_mangle)]
extern "C" fn far_preloaded_runtime() -> &'static Table {
    // The constructor of another library may be asking, and those run before ours.
    crate::start::begin_once();
    &TABLE
}
