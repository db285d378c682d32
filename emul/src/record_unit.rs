//! MARB's record unit: turns memory accesses into 6-byte records in a ring that software reads.
//!
//! Thirty-two records fill three 64-byte packets exactly, so the unit gathers a batch of that many
//! and only then advances the write pointer. It never waits for the reader: it overwrites.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering, fence};

/// Bytes in one record.
pub const RECORD_BYTES: usize = 6;
/// Bytes in one bus packet.
pub const PACKET_BYTES: usize = 64;
/// Records between two advances of the write pointer.
pub const BATCH_RECORDS: usize = 32;
/// Bits in a line address.
pub const LINE_BITS: u32 = 39;

const BATCH_BYTES: usize = BATCH_RECORDS * RECORD_BYTES;
const BATCH_WORDS: usize = BATCH_BYTES / 8;
const BATCH: u64 = BATCH_RECORDS as u64;
const _: () = assert!(BATCH_BYTES == 3 * PACKET_BYTES);

/// A batch, with slack so that its last record can be handled as a whole word.
type BatchBytes = [u8; BATCH_BYTES + 8 - RECORD_BYTES];

/// An emulated physical address, in 64-byte lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LineAddr(pub u64);

/// One memory access: sequence number in bits 0-7, direction in bit 8, line address in bits 9-47.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record(u64);

impl Record {
    fn new(sequence: u8, write: bool, line: LineAddr) -> Self {
        Self(u64::from(sequence) | u64::from(write) << 8 | (line.0 & ((1 << LINE_BITS) - 1)) << 9)
    }

    /// Counts every access that the unit saw, modulo 256.
    pub fn sequence(self) -> u8 {
        self.0 as u8
    }

    /// Whether the access was a write.
    pub fn is_write(self) -> bool {
        self.0 >> 8 & 1 == 1
    }

    /// The line that was accessed.
    pub fn line(self) -> LineAddr {
        LineAddr(self.0 >> 9)
    }
}

struct Ring {
    batches: Box<[[AtomicU64; BATCH_WORDS]]>,
    /// Records that are whole in the ring, since the start.
    write_pointer: AtomicU64,
    /// Batches whose packets have begun to land. Tells the reader that its copy may be torn.
    batches_begun: AtomicU64,
}

impl Ring {
    fn batch(&self, number: u64) -> &[AtomicU64; BATCH_WORDS] {
        &self.batches[number as usize & (self.batches.len() - 1)]
    }

    fn oldest_intact_batch(&self) -> u64 {
        self.batches_begun.load(Ordering::Relaxed).saturating_sub(self.batches.len() as u64)
    }
}

/// Makes a unit and its reader, with room for at least `records` records and two batches.
pub fn with_ring(records: usize) -> (RecordUnit, Reader) {
    let batches = records.div_ceil(BATCH_RECORDS).max(2).next_power_of_two();
    let ring = Arc::new(Ring {
        batches: (0..batches).map(|_| Default::default()).collect(),
        write_pointer: AtomicU64::new(0),
        batches_begun: AtomicU64::new(0),
    });
    let unit = RecordUnit { ring: ring.clone(), pending: [0; _], recorded: 0, sequence: 0 };
    (unit, Reader { ring, read_pointer: 0, expected_sequence: 0, lost: 0 })
}

/// The producing side.
pub struct RecordUnit {
    ring: Arc<Ring>,
    pending: BatchBytes,
    recorded: u64,
    sequence: u8,
}

impl RecordUnit {
    /// Records one access.
    #[inline]
    pub fn record(&mut self, line: LineAddr, write: bool) {
        let at = (self.recorded % BATCH) as usize * RECORD_BYTES;
        let record = Record::new(self.sequence, write, line);
        self.pending[at..at + 8].copy_from_slice(&record.0.to_le_bytes());
        self.sequence = self.sequence.wrapping_add(1);
        self.recorded += 1;
        if self.recorded.is_multiple_of(BATCH) {
            self.flush();
        }
    }

    /// Accounts for accesses that went by unrecorded, as a gap in the sequence numbers.
    ///
    /// A longer gap is shown as 255, since 256 would look like none.
    pub fn missed(&mut self, accesses: u64) {
        self.sequence = self.sequence.wrapping_add(accesses.min(255) as u8);
    }

    /// Sends the current batch even if it is part-filled, so that a quiet program is still heard.
    pub fn flush(&mut self) {
        if self.ring.write_pointer.load(Ordering::Relaxed) == self.recorded {
            return;
        }
        let number = (self.recorded - 1) / BATCH;
        self.ring.batches_begun.store(number + 1, Ordering::Relaxed);
        fence(Ordering::Release);
        for (word, bytes) in self.ring.batch(number).iter().zip(self.pending.as_chunks().0) {
            word.store(u64::from_le_bytes(*bytes), Ordering::Relaxed);
        }
        self.ring.write_pointer.store(self.recorded, Ordering::Release);
    }
}

/// The consuming side.
pub struct Reader {
    ring: Arc<Ring>,
    read_pointer: u64,
    expected_sequence: u8,
    lost: u64,
}

impl Reader {
    /// Records that the unit missed or overwrote before they were read.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// Hands over, in order, every intact record that had been sent when the call began.
    #[inline]
    pub fn drain(&mut self, mut consume: impl FnMut(Record)) {
        let end = self.ring.write_pointer.load(Ordering::Acquire);
        let mut bytes: BatchBytes = [0; _];
        while self.read_pointer < end {
            let number = self.read_pointer / BATCH;
            for (word, to) in self.ring.batch(number).iter().zip(bytes.as_chunks_mut().0) {
                *to = word.load(Ordering::Relaxed).to_le_bytes();
            }
            fence(Ordering::Acquire);
            let oldest = self.ring.oldest_intact_batch();
            if number < oldest {
                self.skip_to(oldest * BATCH);
                continue;
            }
            let stop = end.min((number + 1) * BATCH);
            let (mut expected, mut gaps) = (self.expected_sequence, 0);
            for index in self.read_pointer % BATCH..stop - number * BATCH {
                let at = index as usize * RECORD_BYTES;
                let word = u64::from_le_bytes(*bytes[at..].first_chunk().expect("has slack"));
                let record = Record(word & ((1 << (8 * RECORD_BYTES)) - 1));
                gaps += u64::from(record.sequence().wrapping_sub(expected));
                expected = record.sequence().wrapping_add(1);
                consume(record);
            }
            (self.expected_sequence, self.read_pointer) = (expected, stop);
            self.lost += gaps;
        }
    }

    /// Eight bits cannot count whole laps, so overwritten records are counted by position.
    fn skip_to(&mut self, position: u64) {
        let skipped = position - self.read_pointer;
        self.lost += skipped;
        self.expected_sequence = self.expected_sequence.wrapping_add(skipped as u8);
        self.read_pointer = position;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(reader: &mut Reader) -> Vec<u64> {
        let mut seen = Vec::new();
        reader.drain(|record| seen.push(record.line().0));
        seen
    }

    #[test]
    fn records_are_packed_six_bytes_apart_across_packets() {
        let (mut unit, reader) = with_ring(64);
        (0..32).for_each(|_| unit.record(LineAddr((1 << LINE_BITS) - 1), false));
        let words = reader.ring.batch(0).iter();
        let bytes: Vec<u8> = words.flat_map(|w| w.load(Ordering::Relaxed).to_le_bytes()).collect();
        // The eleventh record straddles the first two packets.
        assert_eq!(bytes[60..66], [10, 0xfe, 0xff, 0xff, 0xff, 0xff]);
    }

    #[test]
    fn the_write_pointer_moves_by_batch_unless_flushed() {
        let (mut unit, mut reader) = with_ring(64);
        (0..31).for_each(|line| unit.record(LineAddr(line), true));
        assert_eq!(lines(&mut reader), []);
        (31..35).for_each(|line| unit.record(LineAddr(line), true));
        assert_eq!(lines(&mut reader), Vec::from_iter(0..32));
        unit.flush();
        assert_eq!(lines(&mut reader), [32, 33, 34]);
        assert_eq!(reader.lost(), 0);
    }

    #[test]
    fn every_access_is_read_or_counted_as_lost() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut unit, mut reader) = with_ring(rng.usize(1..1024));
            let (mut offered, mut seen) = (0, Vec::new());
            for _ in 0..20 {
                let missed = rng.u64(0..3);
                unit.missed(missed);
                offered += missed;
                for _ in 0..rng.choice([1, 31, 256, 512, 3000]).unwrap() {
                    unit.record(LineAddr(offered), offered % 3 == 0);
                    offered += 1;
                }
                unit.flush();
                reader.drain(|record| seen.push(record));
            }
            assert_eq!(seen.len() as u64 + reader.lost(), offered, "seed {seed}");
            assert!(seen.is_sorted_by(|a, b| a.line().0 < b.line().0));
            assert!(seen.iter().all(|r| r.is_write() == (r.line().0 % 3 == 0)));
        }
    }

    #[test]
    fn a_racing_reader_never_sees_a_torn_record() {
        const TOTAL: u64 = 2_000_000;
        let (mut unit, mut reader) = with_ring(64);
        let producer = std::thread::spawn(move || {
            (0..TOTAL).for_each(|line| unit.record(LineAddr(line), false));
        });
        let mut seen = 0;
        while seen + reader.lost() < TOTAL {
            reader.drain(|record| {
                assert_eq!(record.sequence(), record.line().0 as u8);
                seen += 1;
            });
        }
        producer.join().unwrap();
        assert_eq!(seen + reader.lost(), TOTAL);
    }
}
