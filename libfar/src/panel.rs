//! One process's instrument panel: what `far top` reads, and the one dial that `far limit` turns.
//!
//! It is a memfd in the runtime's private descriptor table. The program cannot see it, it vanishes
//! with the process, and the kernel lets only the owner and root open it through `/proc`.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::stats::{self, Reading};
use far_config::Bytes;
use far_sys::mapping::Mapping;

/// So that no `far` misreads a job of another version.
const NAME: &str = concat!("far-panel-", env!("CARGO_PKG_VERSION"));
/// The cells of the map.
pub const MAP_CELLS: usize = 1024;

/// The gauges come first, and then these.
const MAP_WANTED: usize = 15;
const READING: usize = MAP_WANTED + 1;
const MAP: usize = READING + stats::WORDS;
const WORDS: usize = MAP + MAP_CELLS;

/// One size, in bytes.
#[derive(Clone, Copy)]
pub enum Gauge {
    /// The budget in force.
    Budget,
    /// The smallest that can be asked for, or zero if the budget is fixed.
    LeastBudget,
    /// The budget that was last asked for, or zero.
    WantedBudget,
    /// Far memory that is in RAM.
    Local,
    /// Far memory that is only in the store, estimated along with the map.
    Far,
    /// The addresses that the map covers.
    Mapped,
}

/// What a sample of the pages in one part of the map showed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cell {
    /// Pages in RAM.
    pub local: u32,
    /// Pages that are only in the store.
    pub far: u32,
}

/// Either side's view of a panel.
pub struct Panel {
    words: Mapping<AtomicU64>,
    _file: Option<File>,
}

impl Panel {
    /// A panel for this process. If no memfd is to be had, nobody else can see it.
    pub fn new() -> io::Result<Self> {
        let published = || {
            let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
            let file = File::from(memfd_create(NAME, flags)?);
            file.set_len((WORDS * size_of::<AtomicU64>()) as u64)?;
            fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
            io::Result::Ok(Self { words: Self::map(&file)?, _file: Some(file) })
        };
        published().or_else(|_| Ok(Self { words: Mapping::private(WORDS)?, _file: None }))
    }

    /// The panel of another process, if it has far memory.
    pub fn of_process(pid: u32) -> io::Result<Option<Self>> {
        let is_control = |task: &fs::DirEntry| {
            fs::read(task.path().join("comm")).is_ok_and(|name| name == b"far-control\n")
        };
        let link = format!("/memfd:{NAME} (deleted)");
        for task in fs::read_dir(format!("/proc/{pid}/task"))?.flatten().filter(is_control) {
            for descriptor in fs::read_dir(task.path().join("fd"))?.flatten() {
                match fs::read_link(descriptor.path()) {
                    Ok(target) if target.as_os_str() == link.as_str() => {
                        let file =
                            File::options().read(true).write(true).open(descriptor.path())?;
                        return Ok(Self::map(&file).ok().map(|words| Self { words, _file: None }));
                    }
                    Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                        return Err(error);
                    }
                    _ => {}
                }
            }
        }
        Ok(None)
    }

    fn map(file: &File) -> io::Result<Mapping<AtomicU64>> {
        let seals = SealFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GET_SEALS)?);
        let is_whole = seals.contains(SealFlag::F_SEAL_SHRINK)
            && file.metadata()?.len() == (WORDS * size_of::<AtomicU64>()) as u64;
        is_whole.then_some(()).ok_or(io::ErrorKind::InvalidData)?;
        // SAFETY: the elements are atomic, and the file holds them all and cannot shrink.
        Ok(unsafe { Mapping::of_file(file.as_fd(), WORDS) }?)
    }

    /// Reads a gauge.
    pub fn get(&self, gauge: Gauge) -> Bytes {
        Bytes(self.words[gauge as usize].load(Relaxed))
    }

    /// Sets a gauge.
    pub fn set(&self, gauge: Gauge, level: Bytes) {
        self.words[gauge as usize].store(level.0, Relaxed);
    }

    /// This process's part of the job's statistics, at most a fifth of a second old.
    pub fn reading(&self) -> Reading {
        Reading::of(&self.words[READING..MAP])
    }

    pub(crate) fn set_reading(&self, reading: &Reading) {
        let words = self.words[READING..MAP].iter();
        words.zip(reading.0).for_each(|(word, value)| word.store(value, Relaxed));
    }

    /// Asks for a fresh map, which takes up to a fifth of a second. None is drawn unasked.
    pub fn request_map(&self) {
        self.words[MAP_WANTED].store(1, Relaxed);
    }

    pub(crate) fn take_map_request(&self) -> bool {
        self.words[MAP_WANTED].swap(0, Relaxed) != 0
    }

    /// The far addresses that have been touched, in order and in [`MAP_CELLS`] equal parts.
    pub fn cells(&self) -> Vec<Cell> {
        let words = self.words[MAP..].iter().map(|word| word.load(Relaxed));
        words.map(|word| Cell { local: word as u32, far: (word >> 32) as u32 }).collect()
    }

    pub(crate) fn set_cells(&self, cells: &[Cell]) {
        for (word, cell) in self.words[MAP..].iter().zip(cells) {
            word.store(u64::from(cell.far) << 32 | u64::from(cell.local), Relaxed);
        }
    }
}
