//! One-line messages on the program's stderr.

use std::fmt::Display;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;

use crate::{descriptors, raw, thread};

/// Prints `far: MESSAGE`.
pub fn warn(message: impl Display) {
    let line = format!("far: {message}\n");
    if !thread::is_ours() {
        // Not `std::io::stderr`, whose lock a fork can leave held.
        write_to_stderr(&line);
    } else {
        let _ = descriptors::with_spare(|| programs_stderr()?.write_all(line.as_bytes()));
    }
}

/// Prints a whole `line`, from a thread of the program, without using the heap.
pub fn write_to_stderr(line: &str) {
    let args = [libc::STDERR_FILENO as usize, line.as_ptr() as usize, line.len()];
    // SAFETY: the pointer and the length describe `line`.
    let _ = unsafe { raw::syscall(libc::SYS_write, args) };
}

/// Prints a message and ends the process with SIGABRT, where going on could yield wrong bytes.
pub fn fatal(message: impl Display) -> ! {
    warn(message);
    raw::die_by(libc::SIGABRT)
}

/// Borrowed for each message. A kept copy would hold open a pipe that the program has closed.
fn programs_stderr() -> io::Result<File> {
    descriptors::copy_from_main_thread(libc::STDERR_FILENO).map(File::from).or_else(|errno| {
        let mut options = OpenOptions::new();
        options.append(true).custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK);
        let mut tasks = fs::read_dir("/proc/self/task")?.flatten();
        tasks.find_map(|task| options.open(task.path().join("fd/2")).ok()).ok_or(errno.into())
    })
}
