//! The addresses of the runtime's own memory, and the room that is set aside for it to grow.
//!
//! Each zone is a convention, not a reservation: it lies where the kernel and the common allocators
//! put nothing, and is mapped only as it is used. So `ulimit -v` counts what a job really needs.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use nix::errno::Errno;

use crate::addr::{PAGE_SIZE, PageNo, Run};
use crate::mm::{self, Hint};
use crate::raw::syscall;

const TIB: usize = (1 << 40) / PAGE_SIZE;

/// The runtime's heap.
pub const HEAP: Run = Run::new(PageNo::containing(0x5000_0000_0000), TIB);
const BUFFERS: Run = Run::new(HEAP.end, TIB / 2);
const RESERVE: Run = Run::new(BUFFERS.end, TIB / 2);
const TABLES: Run = Run::new(RESERVE.end, 3 * TIB);
/// All of them.
pub const ALL: Run = Run { start: HEAP.start, end: TABLES.end };

/// Hands out a zone's addresses in order, from a random start.
struct Cursor(Run, AtomicUsize);

static NEXT_BUFFER: Cursor = Cursor(BUFFERS, AtomicUsize::new(0));
static NEXT_TABLE: Cursor = Cursor(TABLES, AtomicUsize::new(0));
/// The reserve is mapped from here to [`RESERVE_END`].
static RESERVE_START: Cursor = Cursor(RESERVE, AtomicUsize::new(0));
static RESERVE_END: AtomicUsize = AtomicUsize::new(0);

impl Cursor {
    fn advance(&self, pages: usize) -> Run {
        if self.1.load(SeqCst) == 0 {
            let _ = self.1.compare_exchange(0, mm::random_start(self.0).0, SeqCst, SeqCst);
        }
        Run::new(PageNo(self.1.fetch_add(pages, SeqCst)), pages)
    }
}

/// Where to ask for a mapping of fixed size. The kernel picks another place if this one is taken.
pub(crate) fn place_for_buffer(pages: usize) -> Run {
    // The gap makes an overrun fault.
    let start = NEXT_BUFFER.advance(pages.min(BUFFERS.len()) + 1).start;
    Run::new(BUFFERS.start + (start - BUFFERS.start) % BUFFERS.len(), pages)
}

/// Addresses for a table to grow into. They are never given out again.
pub(crate) fn place_for_table(pages: usize) -> Result<Run, Errno> {
    Some(NEXT_TABLE.advance(pages)).filter(|run| run.end <= TABLES.end).ok_or(Errno::ENOMEM)
}

/// Sets aside about so many untouched pages, which count against the process's limits. The runtime
/// can then grow even after the program has used up all that is left. One thread at a time may call.
pub fn keep_in_reserve(pages: usize) -> Result<(), Errno> {
    let start = RESERVE_START.advance(0).start;
    let end = PageNo(RESERVE_END.load(SeqCst)).max(start);
    let wanted = Run::new(start, pages.next_multiple_of(512)).intersect(RESERVE).end;
    if wanted > end {
        let added = Run { start: end, end: wanted };
        mm::map_vacant(added)?;
        [Hint::DontDump, Hint::NoHugePages].into_iter().for_each(|it| _ = mm::hint(added, it));
    } else if end - start > 2 * (wanted - start) {
        // SAFETY: nothing uses the reserve where it lies.
        unsafe { mm::unmap(Run { start: wanted, end }) }?;
    } else {
        return Ok(());
    }
    RESERVE_END.store(wanted.0, SeqCst);
    Ok(())
}

/// Maps zeroed memory at `run`, unless something is there. At a limit it draws on the reserve.
pub(crate) fn map(run: Run) -> Result<(), Errno> {
    mm::map_vacant(run).or_else(|errno| {
        // The second is the limit on locked memory.
        let is_at_limit = matches!(errno, Errno::ENOMEM | Errno::EAGAIN);
        let from = is_at_limit.then(|| RESERVE_START.advance(run.len())).ok_or(errno)?;
        let flags = (libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED) as usize;
        let args = [from.address(), from.bytes(), run.bytes(), flags, run.address()];
        // SAFETY: nothing uses the reserve, and `run` is vacant, or the error would have said so.
        unsafe { syscall(libc::SYS_mremap, args) }.map(drop).map_err(|_| errno)
    })
}
