//! Sorting and numerical kernels.

use super::{Timed, digest, mix, noise};

pub fn quicksort(bytes: usize) -> Timed {
    fn sort(mut words: &mut [u64]) {
        while words.len() > 16 {
            let (pivot, mut low, mut high) = (words[(words.len() - 1) / 2], 0, words.len() - 1);
            loop {
                low += words[low..].iter().take_while(|&&word| word < pivot).count();
                high -= words[..=high].iter().rev().take_while(|&&word| word > pivot).count();
                if low >= high {
                    break;
                }
                words.swap(low, high);
                (low, high) = (low + 1, high - 1);
            }
            let (left, right) = words.split_at_mut(high + 1);
            sort(left);
            words = right;
        }
        words.sort_unstable();
    }
    let mut words = noise(bytes);
    Box::new(move || {
        sort(&mut words);
        assert!(words.is_sorted());
        digest(words)
    })
}

/// Least significant digit first, on 32-bit keys, with 256 buckets written at once.
pub fn radix_sort(bytes: usize) -> Timed {
    let mut keys: Vec<_> = (0..bytes as u64 / 8).map(|n| mix(n) as u32).collect();
    let mut spare = vec![1; keys.len()];
    Box::new(move || {
        for shift in [0, 8, 16, 24] {
            let (digit, mut next) = (|key: u32| usize::from((key >> shift) as u8), [0; 257]);
            keys.iter().for_each(|&key| next[digit(key) + 1] += 1);
            (1..256).for_each(|bucket| next[bucket] += next[bucket - 1]);
            for &key in &keys {
                spare[next[digit(key)]] = key;
                next[digit(key)] += 1;
            }
            std::mem::swap(&mut keys, &mut spare);
        }
        assert!(keys.is_sorted());
        digest(keys.into_iter().map(u64::from))
    })
}

pub fn k_means(bytes: usize) -> Timed {
    const CLUSTERS: usize = 8;
    type Point = [f32; 16];
    let point =
        |n: usize| std::array::from_fn(|axis| f32::from(mix((n * 16 + axis) as u64) as u16));
    let points: Vec<Point> = (0..bytes / size_of::<Point>()).map(point).collect();
    Box::new(move || {
        let mut centres: [Point; CLUSTERS] = std::array::from_fn(|cluster| points[cluster]);
        for _ in 0..4 {
            let mut sums = [([0f64; 16], 1f64); CLUSTERS];
            for point in &points {
                let distance = |centre: Point| {
                    centre.iter().zip(point).map(|(a, b)| (a - b) * (a - b)).sum::<f32>()
                };
                let (_, nearest) = centres
                    .map(|centre| distance(centre).to_bits())
                    .into_iter()
                    .zip(0..)
                    .min()
                    .unwrap_or((0, 0));
                let (sum, count): &mut ([f64; 16], f64) = &mut sums[nearest as usize];
                sum.iter_mut().zip(point).for_each(|(sum, &value)| *sum += f64::from(value));
                *count += 1.0;
            }
            centres = sums.map(|(sum, count)| sum.map(|sum| (sum / count) as f32));
        }
        digest(centres.as_flattened().iter().map(|value| value.to_bits().into()))
    })
}

/// On a seven-point stencil of a cube, stored as a sparse matrix.
pub fn conjugate_gradient(bytes: usize) -> Timed {
    type Row = [(u32, f32); 7];
    let side = ((bytes / (size_of::<Row>() + 4 * 8)) as f64).cbrt() as usize;
    let (size, offsets) = (side.pow(3), [1, side, side * side]);
    let row = |at: usize| -> Row {
        let [a, b, c] = offsets
            .map(|offset| [at + offset, at + size - offset].map(|to| ((to % size) as u32, -1.0)));
        [(at as u32, 6.5), a[0], a[1], b[0], b[1], c[0], c[1]]
    };
    let matrix: Vec<_> = (0..size).map(row).collect();
    let mut residual: Vec<_> = (0..size as u64).map(|n| f64::from(mix(n) as u8)).collect();
    let (mut x, mut direction, mut product) =
        (vec![f64::EPSILON; size], residual.clone(), vec![1.0; size]);
    Box::new(move || {
        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let initial = dot(&residual, &residual);
        let mut norm = initial;
        for _ in 0..8 {
            for (product, row) in product.iter_mut().zip(&matrix) {
                *product =
                    row.iter().map(|&(to, value)| f64::from(value) * direction[to as usize]).sum();
            }
            let step = norm / dot(&direction, &product);
            x.iter_mut().zip(&direction).for_each(|(x, direction)| *x += step * direction);
            residual
                .iter_mut()
                .zip(&product)
                .for_each(|(residual, product)| *residual -= step * product);
            let previous = std::mem::replace(&mut norm, dot(&residual, &residual));
            direction
                .iter_mut()
                .zip(&residual)
                .for_each(|(d, residual)| *d = residual + norm / previous * *d);
        }
        assert!(norm < initial / 10.0);
        digest(x.into_iter().map(f64::to_bits))
    })
}
