//! Work requests, and how they lie in memory.

use super::{Fault, Key, Span};

/// What a request does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Opcode {
    /// Nothing. A CAS on the opcode makes a branch of it.
    #[default]
    Noop,
    /// Scatters an incoming message over the local spans. Only a receive queue holds these.
    Recv,
    /// Scatters the remote bytes over the local spans.
    Read,
    /// Gathers the local spans into the remote bytes.
    Write,
    /// The same, to the peer's memory.
    WriteOut,
    /// If the remote word equals `compare` under `compare_mask`, sets its bits under `mask` to
    /// those of `operand`. The old word goes to the local span, in the host's byte order.
    CompareSwap,
    /// Adds `operand` to the remote word, dropping the carry out of each bit set in `mask`. The
    /// old word goes to the local span, in the host's byte order.
    FetchAdd,
    /// Holds the queue until as many messages have come as `lap` says.
    Wait,
    /// Fetches and releases the requests before `position` of lap `lap` round the send queue.
    Enable,
}

/// The local side of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    /// One buffer.
    One(Span),
    /// The buffers of the scatter list that lies in this span.
    List(Span),
}

impl Default for Local {
    fn default() -> Self {
        Self::One(Span::default())
    }
}

/// A work request. See [`Opcode`] for what its fields mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Request {
    pub opcode: Opcode,
    /// Whether finishing it advances the completion counter.
    pub signalled: bool,
    pub lap: u16,
    pub position: u16,
    pub remote_key: Key,
    pub remote: u64,
    pub local: Local,
    pub operand: u64,
    pub mask: u64,
    pub compare: u64,
    pub compare_mask: u64,
}

/// Where the fields lie that programs rewrite, as offsets into a request. All are big-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    /// [`Request::opcode`], one byte.
    Opcode = 0,
    /// [`Request::lap`], two bytes.
    Lap = 2,
    /// [`Request::remote`].
    Remote = 8,
    /// The address of [`Request::local`].
    Local = 16,
    /// [`Request::operand`].
    Operand = 32,
}

const SIGNALLED: u8 = 1;
const LIST: u8 = 2;

impl Request {
    /// The size of a request in memory.
    pub const BYTES: usize = 64;

    /// The request as it lies in a work queue.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let (list, local) = match self.local {
            Local::One(span) => (0, span),
            Local::List(span) => (LIST, span),
        };
        let fields: [&[u8]; 10] = [
            &[self.opcode as u8, list | if self.signalled { SIGNALLED } else { 0 }],
            &self.lap.to_be_bytes(),
            &self.position.to_be_bytes(),
            &self.remote_key.0.to_be_bytes(),
            &self.remote.to_be_bytes(),
            &local.encode(),
            &self.operand.to_be_bytes(),
            &self.mask.to_be_bytes(),
            &self.compare.to_be_bytes(),
            &self.compare_mask.to_be_bytes(),
        ];
        fields.concat().try_into().expect("the fields fill a request")
    }

    #[inline]
    pub(super) fn decode(bytes: &[u8; Self::BYTES]) -> Result<Self, Fault> {
        use Opcode::*;
        const OPCODES: [Opcode; 9] =
            [Noop, Recv, Read, Write, WriteOut, CompareSwap, FetchAdd, Wait, Enable];
        let short = |index: usize| u16::from_be_bytes(bytes.as_chunks().0[index]);
        let word = |index: usize| u64::from_be_bytes(bytes.as_chunks().0[index]);
        let local = Span::decode(bytes.as_chunks().0[1]);
        Ok(Self {
            opcode: *OPCODES.get(usize::from(bytes[0])).ok_or(Fault::BadRequest)?,
            signalled: bytes[1] & SIGNALLED != 0,
            lap: short(1),
            position: short(2),
            remote_key: Key(short(3)),
            remote: word(1),
            local: if bytes[1] & LIST == 0 { Local::One(local) } else { Local::List(local) },
            operand: word(4),
            mask: word(5),
            compare: word(6),
            compare_mask: word(7),
        })
    }
}

/// The sum that a masked FAA makes: no carry leaves a bit that is set in `boundaries`.
#[inline]
pub fn masked_add(word: u64, addend: u64, boundaries: u64) -> u64 {
    (word & !boundaries).wrapping_add(addend & !boundaries) ^ ((word ^ addend) & boundaries)
}
