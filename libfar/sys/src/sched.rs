//! Where threads run, and at what priority.

use std::fs;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::raw::syscall;

/// A logical processor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Core(usize);

/// Lets the calling thread run wherever the main thread may, and lists those cores.
pub fn adopt_process_cores() -> Vec<Core> {
    let allowed = sched_getaffinity(Pid::this()).unwrap_or_default();
    let _ = sched_setaffinity(Pid::from_raw(0), &allowed);
    let cores = (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true));
    Some(Vec::from_iter(cores.map(Core))).filter(|cores| !cores.is_empty()).unwrap_or(vec![Core(0)])
}

/// Keeps a thread on these cores, if that is allowed.
pub fn confine(thread: Pid, cores: &[Core]) {
    let mut set = CpuSet::new();
    let _ = cores
        .iter()
        .try_for_each(|core| set.set(core.0))
        .and_then(|()| sched_setaffinity(thread, &set));
}

/// The core on which a thread of this process last ran.
pub fn core_of(thread: u32) -> Option<Core> {
    let stat = fs::read(format!("/proc/self/task/{thread}/stat")).ok()?;
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(after_name).ok()?.split_whitespace().nth(36)?.parse().ok().map(Core)
}

/// Moves a thread between the idle class and the ordinary one.
pub fn set_idle_class(thread: Pid, idle: bool) -> Result<(), Errno> {
    let (class, priority) = (if idle { libc::SCHED_IDLE } else { libc::SCHED_OTHER }, 0i32);
    let args = [thread.as_raw() as usize, class as usize, &raw const priority as usize];
    // SAFETY: a `sched_param` is one integer.
    unsafe { syscall(libc::SYS_sched_setscheduler, args) }.map(drop)
}

/// Whether an ordinary thread could come back from the idle class, which takes the same right as
/// raising one's priority.
pub fn can_leave_idle_class() -> bool {
    let me = [libc::PRIO_PROCESS as usize, 0];
    // SAFETY: these calls take no pointers.
    unsafe {
        let set_nice = |nice: isize| syscall(libc::SYS_setpriority, [me[0], me[1], nice as usize]);
        syscall(libc::SYS_sched_getscheduler, [0]) == Ok(libc::SCHED_OTHER as usize)
            && syscall(libc::SYS_getpriority, me).is_ok_and(|inverted| {
                let nice = 20 - inverted as isize;
                set_nice(nice - 1).and_then(|_| set_nice(nice)).is_ok()
            })
    }
}
