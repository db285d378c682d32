//! Has each of the runtime's threads make a system call, wherever it is in its work.
//!
//! Credentials belong to a thread, so glibc's `setuid` signals every thread to repeat the call. That
//! signal is the only one that ours leave unblocked, and this borrows it for other calls.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::local;
use super::registry::{self, Record};
use crate::futex;
use crate::glibc::SIGSETXID;
use crate::raw::{self, syscall};

type Handler = unsafe extern "C" fn(i32, usize, usize);

/// A number and six arguments.
static CALL: [AtomicUsize; 7] = [const { AtomicUsize::new(0) }; _];
static GLIBC_HANDLER: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// Only the kernel may call it.
unsafe extern "C" fn on_signal(signal: i32, info: usize, context: usize) {
    let [number, args @ ..] = CALL.each_ref().map(|word| word.load(SeqCst));
    match local::record().get().filter(|record| record.asked.load(SeqCst)) {
        Some(record) => {
            if number as i64 == libc::SYS_exit {
                record.end();
            }
            // SAFETY: whoever asked vouched for the call.
            let _ = unsafe { syscall(number as i64, args) };
            record.asked.store(false, SeqCst);
        }
        // SAFETY: it is the handler that ours replaced, and takes the same arguments.
        None => unsafe {
            std::mem::transmute::<usize, Handler>(GLIBC_HANDLER.load(SeqCst))(signal, info, context)
        },
    }
}

/// Returns whether our handler is in place.
fn install_handler() -> bool {
    // The kernel's `struct sigaction`, which begins with the handler.
    let mut action = [0usize; 4];
    let (signal, ours) = (SIGSETXID as usize, on_signal as Handler as usize);
    // SAFETY: only the handler changes, to one that passes on what is not for it.
    unsafe {
        let _ = syscall(libc::SYS_rt_sigaction, [signal, 0, action.as_mut_ptr() as usize, 8]);
        let current = std::mem::replace(&mut action[0], ours);
        current == ours
            || current > libc::SIG_IGN && {
                GLIBC_HANDLER.store(current, SeqCst);
                syscall(libc::SYS_rt_sigaction, [signal, action.as_ptr() as usize, 0, 8]).is_ok()
            }
    }
}

/// Returns whether the thread exists.
fn signal(thread: u32, signal: u32) -> bool {
    // SAFETY: takes no pointers.
    unsafe { syscall(libc::SYS_tgkill, [raw::process_id(), thread, signal].map(|it| it as usize)) }
        .is_ok()
}

/// Has each of the runtime's threads make a call, and waits for that. One thread at a time may call.
///
/// # Safety
/// The call must be sound on any thread, at any point.
pub unsafe fn repeat_on_ours(number: i64, args: [usize; 6]) {
    if registry::all().next().is_none() || !install_handler() {
        return;
    }
    let words = [number as usize].into_iter().chain(args);
    CALL.iter().zip(words).for_each(|(place, word)| place.store(word, SeqCst));
    // A thread that has yet to be asked may start another.
    let mut done = Vec::<*const Record>::new();
    while let Some(record) = registry::all().find(|&it| !done.contains(&std::ptr::from_ref(it))) {
        done.push(record);
        while record.is_starting() {
            futex::nap();
        }
        let Some(id) = record.id() else { continue };
        record.asked.store(true, SeqCst);
        if signal(id, SIGSETXID) {
            // An id lasts until the kernel has taken its thread out of the group.
            while record.asked.load(SeqCst) && signal(id, 0) {
                futex::nap();
            }
        }
        record.asked.store(false, SeqCst);
    }
}

/// Ends the runtime's threads where they stand, as a fork does for the child. Returns false if it
/// could not end any.
///
/// # Safety
/// Nothing may rely on them, or on a lock that they may hold, from now on.
pub unsafe fn end_ours() -> bool {
    // SAFETY: the caller's.
    unsafe { repeat_on_ours(libc::SYS_exit, [0; 6]) };
    registry::count_ours() == 0
}
