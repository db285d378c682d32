//! Host memory as the card sees it: a bus, and the regions that requests may touch.

use super::Fault;

/// The card's way to its host's memory and to its peer. Host addresses have been checked.
pub trait Bus {
    /// Reads host memory.
    fn read(&self, host: u64, into: &mut [u8]);
    /// Writes host memory.
    fn write(&mut self, host: u64, from: &[u8]);
    /// Copies within host memory.
    fn copy(&mut self, from: u64, to: u64, length: usize);
    /// Atomically changes an aligned word, in the host's byte order, and returns what it was.
    fn update(&mut self, host: u64, change: impl Fn(u64) -> u64) -> u64;
    /// Sends host memory to the peer's address `remote`.
    fn transmit(&mut self, host: u64, length: usize, remote: u64);
}

/// Names a region. No region has key 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Key(pub u16);

/// What may be done to a region. Each right includes the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Read it. An atomic addition of zero counts as reading.
    Read,
    /// Change it.
    Write,
}

/// Registered memory.
#[derive(Clone, Copy, Debug)]
pub struct Region {
    /// The address by which requests name its first byte.
    pub start: u64,
    /// Its size in bytes.
    pub length: u64,
    /// Where it lies on the bus.
    pub host: u64,
    /// What may be done to it.
    pub access: Access,
}

/// Some bytes of a region, as a request names them: a scatter-gather entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    /// The region.
    pub key: Key,
    /// The first byte.
    pub address: u64,
    /// How many bytes.
    pub length: u32,
}

impl Span {
    /// The size of an entry in a scatter list.
    pub const BYTES: usize = 16;

    /// The entry as it lies in a scatter list.
    pub fn encode(self) -> [u8; Self::BYTES] {
        let Self { key, address, length } = self;
        (u128::from(address) << 64 | u128::from(key.0) << 32 | u128::from(length)).to_be_bytes()
    }

    #[inline]
    pub(super) fn decode(bytes: [u8; Self::BYTES]) -> Self {
        let all = u128::from_be_bytes(bytes);
        Self { address: (all >> 64) as u64, key: Key((all >> 32) as u16), length: all as u32 }
    }
}

/// A protection domain: the regions that a queue pair may use.
#[derive(Debug, Default)]
pub struct Domain(Vec<Region>);

impl Domain {
    /// Registers a region. Keys are given out in order, from 1.
    pub fn register(&mut self, region: Region) -> Key {
        self.0.push(region);
        Key(self.0.len() as u16)
    }

    /// The host address of `span`, if its key allows `access` to all of it.
    #[inline]
    pub(super) fn resolve(&self, span: Span, access: Access) -> Result<u64, Fault> {
        let within = |region: &Region| {
            let offset = span.address.checked_sub(region.start)?;
            let room = region.length.checked_sub(offset)?;
            (u64::from(span.length) <= room && access <= region.access)
                .then(|| region.host + offset)
        };
        let region = self.0.get(usize::from(span.key.0).wrapping_sub(1));
        region.and_then(within).ok_or(Fault::Protection(span.key))
    }
}
