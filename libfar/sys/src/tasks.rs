//! What `/proc` says of this process's threads.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::raw::{self, syscall};
use crate::thread;

/// A `stat` file.
pub struct Stat(Vec<u8>);

impl Stat {
    /// One thread's.
    pub fn of(thread: u32) -> Option<Self> {
        fs::read(format!("/proc/self/task/{thread}/stat")).ok().map(Self)
    }

    /// A field after the name, by its number in `proc_pid_stat(5)`.
    fn field(&self, number: usize) -> Option<&str> {
        let after_name = self.0.rsplit(|&byte| byte == b')').next()?;
        str::from_utf8(after_name).ok()?.split_whitespace().nth(number - 3)
    }

    fn number(&self, field: usize) -> Option<usize> {
        self.field(field)?.parse().ok()
    }

    /// Whether it is running, or in a wait that no signal ends.
    pub fn is_busy(&self) -> bool {
        matches!(self.field(3), Some("R" | "D"))
    }

    /// The processor time that it has used, in hundredths of a second.
    pub fn ticks(&self) -> usize {
        [14, 15].into_iter().filter_map(|field| self.number(field)).sum()
    }

    /// The core on which it last ran.
    pub fn core(&self) -> Option<usize> {
        self.number(39)
    }
}

/// The ids of the threads, if they can be listed.
pub fn list() -> Option<Vec<u32>> {
    let entries = fs::read_dir("/proc/self/task").ok()?;
    entries.map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect()
}

/// Notices that the program's last thread has ended without libc, as by an inline `exit` or a seccomp
/// filter. The runtime's threads would keep the process alive for ever.
pub struct ExitWatch(Option<File>);

impl ExitWatch {
    /// Without `/proc`, it notices nothing.
    pub fn open() -> Self {
        Self(File::open("/proc/self/stat").ok())
    }

    /// The wait status of the main thread, if only ours are left.
    fn status(&self) -> Option<i32> {
        let (ours, mut text) = (thread::count_ours(), vec![0; 1024]);
        let bytes = self.0.as_ref()?.read_at(&mut text, 0).ok()?;
        text.truncate(bytes);
        let stat = Stat(text);
        // A main thread that has ended is still counted.
        let is_over =
            stat.field(3)? == "Z" && stat.number(20)? <= 1 + ours.min(thread::count_ours());
        is_over.then(|| stat.number(52).unwrap_or(0) as i32)
    }

    /// Ends the process as it would have ended without the runtime, if it is time.
    pub fn check(&self) {
        let Some(status) = self.status() else { return };
        if libc::WIFSIGNALED(status) {
            raw::die_by(libc::WTERMSIG(status));
        }
        // SAFETY: takes no pointers.
        let _ = unsafe { syscall(libc::SYS_exit_group, [libc::WEXITSTATUS(status) as usize]) };
    }
}
