//! The rules of HPC Challenge's RandomAccess: its generator, its look-ahead and its verification.

use std::time::{Duration, Instant};

/// x^64 + x^2 + x + 1, over GF(2).
const POLYNOMIAL: u64 = 7;
/// The sequence is cut into this many streams, which advance together.
const STREAMS: usize = 128;
/// The most updates that may be generated before they are made.
pub const LOOK_AHEAD: usize = 1024;
const STEPS_AT_ONCE: usize = LOOK_AHEAD / STREAMS;

/// The generator: multiplies by x.
#[inline]
fn step(value: u64) -> u64 {
    value << 1 ^ if value >> 63 == 1 { POLYNOMIAL } else { 0 }
}

/// Its value after `steps` steps from 1.
fn value_after(steps: u64) -> u64 {
    let times = |a: u64, b: u64| (0..64).rev().fold(0, |sum, bit| step(sum) ^ (a * (b >> bit & 1)));
    (0..64).rev().fold(1, |power, bit| times(times(power, power), 1 + (steps >> bit & 1)))
}

/// A full run makes four updates for each word of the table.
fn stream_starts(words: usize) -> [u64; STREAMS] {
    std::array::from_fn(|stream| value_after((4 * words / STREAMS * stream) as u64))
}

/// Hands `apply` the indices and operands of each batch, until the run is complete or `limit` has
/// passed. Returns how many updates that made, and how long they took.
#[inline]
pub fn run(
    words: usize,
    limit: Duration,
    mut apply: impl FnMut(&[usize; LOOK_AHEAD], &[u64; LOOK_AHEAD]),
) -> (u64, Duration) {
    let (mut streams, mut operands) = (stream_starts(words), [0; LOOK_AHEAD]);
    let (began, mut updates) = (Instant::now(), 0);
    while updates < 4 * words && began.elapsed() < limit {
        for operands in operands.as_chunks_mut::<STREAMS>().0 {
            streams.iter_mut().for_each(|value| *value = step(*value));
            *operands = streams;
        }
        apply(&operands.map(|value| value as usize & (words - 1)), &operands);
        updates += LOOK_AHEAD;
    }
    (updates as u64, began.elapsed())
}

/// Undoes so many updates one by one, in ordinary memory, and counts the words that are then wrong.
pub fn errors(mut table: Vec<u64>, updates: u64) -> usize {
    let (mask, batches) = (table.len() - 1, updates as usize / LOOK_AHEAD);
    for mut value in stream_starts(table.len()) {
        for _ in 0..batches * STEPS_AT_ONCE {
            value = step(value);
            table[value as usize & mask] ^= value;
        }
    }
    table.into_iter().zip(0..).filter(|(word, index)| word != index).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jumping_ahead_agrees_with_stepping() {
        let values = std::iter::successors(Some(1), |&value| Some(step(value)));
        assert!(values.zip(0..3000).all(|(value, steps)| value == value_after(steps)));
    }

    #[test]
    fn verification_sees_one_lost_update() {
        for lost in [0, 1] {
            let (mut table, mut skip) = (Vec::from_iter(0..4096), lost);
            let (updates, _) = run(table.len(), Duration::MAX, |indices, operands| {
                let updates = indices.iter().zip(operands).skip(std::mem::take(&mut skip));
                updates.for_each(|(&index, operand)| table[index] ^= operand);
            });
            assert_eq!((updates, errors(table, updates)), (4 * 4096, lost));
        }
    }
}
