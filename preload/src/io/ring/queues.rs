//! One ring's queues, and the requests that are between them.

use std::collections::BTreeMap;
use std::ops::Range;

use super::request::Request;
use crate::io::memory::Words;
use crate::io::{Memory, is_readable};

const SQ_RING_OFFSET: usize = 0;
const CQ_RING_OFFSET: usize = 0x800_0000;
const ENTRIES_OFFSET: usize = 0x1000_0000;
const COMPLETION_HAS_MORE: u32 = 1 << 1;

/// `struct io_uring_params`.
#[derive(Clone, Copy)]
pub struct Parameters(pub [u32; 30]);

// Its words.
const SQ_ENTRIES: usize = 0;
const CQ_ENTRIES: usize = 1;
const FLAGS: usize = 2;
const SQ_TAIL: usize = 11;
const SQ_ARRAY: usize = 16;
const CQ_TAIL: usize = 21;
const CQ_ARRAY: usize = 25;

// Its flags.
const SQPOLL: u32 = 1 << 1;
const SQE128: u32 = 1 << 10;
const CQE32: u32 = 1 << 11;
const NO_MMAP: u32 = 1 << 14;
const NO_SQARRAY: u32 = 1 << 16;
const KNOWN_FLAGS: u32 = (1 << 18) - 1;

impl Parameters {
    pub fn can_be_followed(&self) -> bool {
        !self.has(SQPOLL | NO_MMAP | !KNOWN_FLAGS)
    }

    fn has(&self, flags: u32) -> bool {
        self.0[FLAGS] & flags != 0
    }
}

/// Where the program has mapped a ring.
#[derive(Clone, Copy)]
pub struct Queues {
    parameters: Parameters,
    submissions: usize,
    completions: usize,
    entries: usize,
}

fn read<T: Words>(address: usize) -> Option<T> {
    // SAFETY: it can be read, the kernel aligns its fields, and any bytes are a value.
    is_readable(address, size_of::<T>()).then(|| unsafe { (address as *const T).read_volatile() })
}

impl Queues {
    fn field(&self, word: usize) -> usize {
        self.parameters.0[word] as usize
    }

    /// The `struct io_uring_sqe` at a position of the submission queue.
    pub fn request(&self, position: u32) -> Option<[usize; 8]> {
        let slot = position as usize % self.field(SQ_ENTRIES);
        let index = match self.parameters.has(NO_SQARRAY) {
            true => slot,
            false => read::<u32>(self.submissions + self.field(SQ_ARRAY) + 4 * slot)? as usize,
        };
        let size = if self.parameters.has(SQE128) { 128 } else { 64 };
        (index < self.field(SQ_ENTRIES)).then(|| read(self.entries + index * size))?
    }

    /// The tag and the flags at a position of the completion queue.
    fn completion(&self, position: u32) -> Option<(usize, u32)> {
        let size = if self.parameters.has(CQE32) { 32 } else { 16 };
        let slot = position as usize % self.field(CQ_ENTRIES);
        let [tag, rest]: [usize; 2] = read(self.completions + self.field(CQ_ARRAY) + slot * size)?;
        Some((tag, (rest >> 32) as u32))
    }
}

/// Requests that have the same tag. Their completions cannot be told apart.
#[derive(Default)]
struct Pending {
    count: usize,
    buffers: Vec<Memory>,
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.buffers.iter_mut().for_each(Memory::release);
    }
}

pub struct Ring {
    pub fd: i32,
    queues: Queues,
    admitted: u32,
    reaped: u32,
    pending: BTreeMap<usize, Pending>,
    /// By address and size. The kernel may use these for any later request.
    provided: BTreeMap<(usize, usize), Pending>,
}

impl Ring {
    pub fn new(fd: i32, parameters: Parameters) -> Self {
        let queues = Queues { parameters, submissions: 0, completions: 0, entries: 0 };
        let (pending, provided) = Default::default();
        Self { fd, queues, admitted: 0, reaped: 0, pending, provided }
    }

    pub fn note_mapped(&mut self, offset: usize, address: usize) {
        let queues = &mut self.queues;
        match offset {
            // One mapping may serve for both queues.
            SQ_RING_OFFSET if queues.completions == 0 => {
                (queues.submissions, queues.completions) = (address, address)
            }
            SQ_RING_OFFSET => queues.submissions = address,
            CQ_RING_OFFSET => queues.completions = address,
            ENTRIES_OFFSET => queues.entries = address,
            _ => {}
        }
    }

    pub fn has(&self, queues: &Queues) -> bool {
        self.queues.submissions == queues.submissions
    }

    pub fn lies_in(&self, address: usize, bytes: usize) -> bool {
        self.queues.submissions.wrapping_sub(address) < bytes
    }

    /// Takes the positions of up to `most` requests that have not been seen, if there are any.
    pub fn unseen(&mut self, most: u32) -> Option<(Queues, Range<u32>)> {
        let tail: u32 = read(self.queues.submissions + self.queues.field(SQ_TAIL))?;
        let (first, waiting) = (self.admitted, tail.wrapping_sub(self.admitted));
        let count = waiting.min(most);
        self.admitted = first.wrapping_add(count);
        let first = first % self.queues.parameters.0[SQ_ENTRIES];
        (count > 0).then_some((self.queues, first..first + count))
    }

    /// Keeps `buffers` until the request is complete, or for good if it provides them.
    pub fn admit(&mut self, request: Request, buffers: Memory) {
        let pending = self.pending.entry(request.tag()).or_default();
        pending.count += 1;
        match request.provided() {
            Some(range) => {
                drop(self.provided.insert(range, Pending { count: 1, buffers: vec![buffers] }))
            }
            None => pending.buffers.extend(Some(buffers).filter(|buffers| !buffers.is_empty())),
        }
    }

    /// Lets go of the buffers of completed requests. A completion stays in the queue after the
    /// program has consumed it, until the queue wraps.
    pub fn reap(&mut self) {
        let Some(tail) = read::<u32>(self.queues.completions + self.queues.field(CQ_TAIL)) else {
            return;
        };
        let count = tail.wrapping_sub(self.reaped).min(self.queues.parameters.0[CQ_ENTRIES]);
        let completions =
            (1..=count).filter_map(|back| self.queues.completion(tail.wrapping_sub(back)));
        for (tag, _) in completions.filter(|(_, flags)| flags & COMPLETION_HAS_MORE == 0) {
            match self.pending.get_mut(&tag) {
                Some(pending) if pending.count > 1 => pending.count -= 1,
                _ => drop(self.pending.remove(&tag)),
            }
        }
        self.reaped = tail;
    }
}
