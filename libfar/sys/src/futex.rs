//! Ways to wait that never allocate and that a forked child can reset.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::raw::syscall;

fn wait(word: &AtomicU32, expected: u32, limit: Option<Duration>) {
    let limit = limit.map(|limit| [limit.as_secs(), limit.subsec_nanos().into()]);
    let limit = limit.as_ref().map_or(0, |limit| limit.as_ptr() as usize);
    let operation = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    let args = [word.as_ptr() as usize, operation, expected as usize, limit];
    // SAFETY: the word and the timespec outlive the call. Callers expect early returns.
    let _ = unsafe { syscall(libc::SYS_futex, args) };
}

fn wake(word: &AtomicU32, threads: i32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the word outlives the call.
    let _ =
        unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, operation, threads as usize]) };
}

/// Tells waiters that something has changed. Ringing costs no system call when nobody sleeps.
///
/// A waiter calls [`Bell::listen`], checks its condition, and then waits: no ring in between is lost.
#[derive(Default)]
pub struct Bell(AtomicU32);

/// The rings that a waiter has already heard.
#[derive(Clone, Copy)]
pub struct Heard(u32);

/// The low bit of a bell. The rest counts rings.
const SLEEPER: u32 = 1;

impl Bell {
    /// Notes the rings so far.
    pub fn listen(&self) -> Heard {
        Heard(self.0.load(SeqCst) | SLEEPER)
    }

    /// Sleeps until a ring after `heard`, or for `limit`. It may return early.
    pub fn wait(&self, heard: Heard, limit: Option<Duration>) {
        if self.0.fetch_or(SLEEPER, SeqCst) | SLEEPER == heard.0 {
            wait(&self.0, heard.0, limit);
        }
    }

    /// Sleeps until `ready` yields a value.
    pub fn wait_for<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        loop {
            let heard = self.listen();
            match ready() {
                Some(value) => return value,
                None => self.wait(heard, None),
            }
        }
    }

    /// Wakes every waiter.
    pub fn ring(&self) {
        let rung = |word: u32| Some((word | SLEEPER).wrapping_add(1));
        if self.0.fetch_update(SeqCst, SeqCst, rung).is_ok_and(|word| word & SLEEPER != 0) {
            wake(&self.0, i32::MAX);
        }
    }
}

/// A lock without a guard, for holding across a fork.
#[derive(Default)]
pub struct RawLock(AtomicU32);

const FREE: u32 = 0;
const TAKEN: u32 = 1;
const CONTENDED: u32 = 2;

impl RawLock {
    /// An open lock.
    pub const fn new() -> Self {
        Self(AtomicU32::new(FREE))
    }

    /// Takes the lock.
    pub fn lock(&self) {
        if self.0.compare_exchange(FREE, TAKEN, SeqCst, SeqCst).is_err() {
            while self.0.swap(CONTENDED, SeqCst) != FREE {
                wait(&self.0, CONTENDED, None);
            }
        }
    }

    /// Opens the lock, whoever took it.
    pub fn unlock(&self) {
        if self.0.swap(FREE, SeqCst) == CONTENDED {
            wake(&self.0, 1);
        }
    }
}
