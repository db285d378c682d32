//! Ways to wait that never allocate and that a forked child can reset.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::errno::Errno;

use crate::raw::syscall;
use crate::{seccomp, thread};

/// How often a thread that waits without a limit checks that it is not waiting for the dead.
const LIVENESS_CHECK: Duration = Duration::from_millis(500);
/// How often a waiter looks again where a seccomp filter may keep it from being woken.
const POLL: Duration = Duration::from_millis(1);

fn wait_with(flags: i32, word: &AtomicU32, expected: u32, limit: Duration) -> Result<usize, Errno> {
    let limit = [limit.as_secs(), limit.subsec_nanos().into()];
    let operation = (libc::FUTEX_WAIT | flags) as usize;
    let args = [word.as_ptr() as usize, operation, expected as usize, limit.as_ptr() as usize];
    // SAFETY: the word and the timespec outlive the call. Callers expect early returns.
    unsafe { syscall(libc::SYS_futex, args) }
}

/// Returns whether the whole limit passed.
fn wait(word: &AtomicU32, expected: u32, limit: Duration) -> bool {
    let limit = if seccomp::may_lose_wakes() { limit.min(POLL) } else { limit };
    wait_with(libc::FUTEX_PRIVATE_FLAG, word, expected, limit) == Err(Errno::ETIMEDOUT)
}

fn wait_while(word: &AtomicU32, expected: u32) {
    while wait(word, expected, LIVENESS_CHECK) {
        thread::stop_if_one_died();
    }
}

fn wake(word: &AtomicU32, threads: i32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the word outlives the call.
    let _ =
        unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, operation, threads as usize]) };
}

/// Sleeps for about so long, by the one call that every sandbox allows.
pub fn sleep(time: Duration) {
    let _ = wait_with(libc::FUTEX_PRIVATE_FLAG, &AtomicU32::new(0), 0, time);
}

/// A short sleep, between two looks at something that nobody announces.
pub fn nap() {
    sleep(Duration::from_micros(50));
}

/// Waits for a word that was given to `CLONE_CHILD_CLEARTID`.
pub(crate) fn await_cleared_by_kernel(word: &AtomicU32) {
    while let seen @ 1.. = word.load(SeqCst) {
        let _ = wait_with(0, word, seen, LIVENESS_CHECK);
    }
}

/// Tells waiters that something has changed. Notifying costs no system call when nobody sleeps.
///
/// A waiter calls [`EventCount::prepare_wait`], checks its condition, and then waits: no notification in between is lost.
#[derive(Default)]
pub struct EventCount(AtomicU32);

/// The count that a waiter has already seen.
#[derive(Clone, Copy)]
pub struct WaitKey(u32);

/// The low bit of the word. The rest counts notifications.
const SLEEPER: u32 = 1;

impl EventCount {
    /// Notes the count so far.
    pub fn prepare_wait(&self) -> WaitKey {
        WaitKey(self.0.load(SeqCst) | SLEEPER)
    }

    /// Sleeps until a notification after `key`, or for `limit`. It may return early.
    pub fn wait(&self, key: WaitKey, limit: Option<Duration>) {
        if self.0.fetch_or(SLEEPER, SeqCst) | SLEEPER == key.0 {
            match limit {
                Some(limit) => _ = wait(&self.0, key.0, limit),
                None => wait_while(&self.0, key.0),
            }
        }
    }

    /// Sleeps until `ready` yields a value.
    pub fn wait_for<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        loop {
            let key = self.prepare_wait();
            match ready() {
                Some(value) => return value,
                None => self.wait(key, None),
            }
        }
    }

    /// Wakes every waiter.
    pub fn notify(&self) {
        let advanced = |word: u32| Some((word | SLEEPER).wrapping_add(1));
        if self.0.fetch_update(SeqCst, SeqCst, advanced).is_ok_and(|word| word & SLEEPER != 0) {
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

    /// Takes the lock if it is open.
    pub fn try_lock(&self) -> bool {
        self.0.load(SeqCst) == FREE && self.0.compare_exchange(FREE, TAKEN, SeqCst, SeqCst).is_ok()
    }

    /// Takes the lock.
    pub fn lock(&self) {
        /// About as long as a quick system call takes.
        const SPINS: usize = 100;
        for _ in 0..SPINS {
            if self.try_lock() {
                return;
            }
            std::hint::spin_loop();
        }
        while self.0.swap(CONTENDED, SeqCst) != FREE {
            wait_while(&self.0, CONTENDED);
        }
    }

    /// Opens the lock, whoever took it.
    pub fn unlock(&self) {
        if self.0.swap(FREE, SeqCst) == CONTENDED {
            wake(&self.0, 1);
        }
    }
}
