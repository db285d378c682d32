//! Fork handlers.

use std::sync::Once;

use libfar::runtime;

use crate::next::Next;
use crate::start;

static REGISTER_ATFORK: Next = Next::new(c"__register_atfork");

pub fn register_fork_handlers() {
    static ONCE: Once = Once::new();
    let handlers: [unsafe extern "C" fn(); 3] =
        [runtime::before_fork, runtime::after_fork_in_parent, runtime::after_fork_in_child];
    ONCE.call_once(|| {
        // SAFETY: three handlers, and no library whose unloading would remove them.
        _ = unsafe { REGISTER_ATFORK.call(handlers.map(|handler| handler as usize)) }
    });
}

/// What `pthread_atfork` calls. Other handlers may use far memory, so ours must be the first.
#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(
    prepare: usize,
    parent: usize,
    child: usize,
    owner: usize,
) -> i32 {
    if !start::is_inert() {
        register_fork_handlers();
    }
    // SAFETY: the caller's.
    unsafe { REGISTER_ATFORK.call([prepare, parent, child, owner]) as i32 }
}
