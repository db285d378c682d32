//! A Kronecker graph with Graph500's parameters, and two kernels on it.

use std::ops::Range;

use super::array::{Array, Way};

const EDGES_PER_VERTEX: usize = 16;
const UNSEEN: u32 = u32::MAX;
const DAMPING: f64 = 0.85;

/// An undirected graph in compressed rows.
pub struct Graph {
    /// Where each vertex's neighbours start, and where the last one's end.
    pub offsets: Vec<u32>,
    pub neighbours: Vec<u32>,
}

impl Graph {
    /// The same graph of 2^`scale` vertices each time.
    pub fn generate(scale: u32) -> Self {
        let (vertices, mut rng) = (1 << scale, fastrand::Rng::with_seed(500));
        let mut names = Vec::from_iter(0..vertices as u32);
        rng.shuffle(&mut names);
        let mut edge = |_| {
            // The quadrants have odds of 57, 19, 19 and 5 in a hundred.
            let descend = |(from, to): (usize, usize), _| {
                let roll = rng.u32(..100);
                let right = (57..76).contains(&roll) | (roll >= 95);
                (2 * from + usize::from(roll >= 76), 2 * to + usize::from(right))
            };
            let (from, to) = (0..scale).fold((0, 0), descend);
            [(names[from], names[to]), (names[to], names[from])]
        };
        let mut arcs: Vec<_> = (0..vertices * EDGES_PER_VERTEX).flat_map(&mut edge).collect();
        arcs.sort_unstable_by_key(|&(from, _)| from);
        let offset = |vertex| arcs.partition_point(|&(from, _)| from < vertex) as u32;
        let offsets = (0..=vertices as u32).map(offset).collect();
        Self { offsets, neighbours: arcs.into_iter().map(|(_, to)| to).collect() }
    }
}

/// A graph's arrays, wherever they have been put.
pub struct Placed<'a> {
    pub offsets: &'a mut [u32],
    pub neighbours: &'a mut [u32],
}

#[inline(always)]
fn row(offsets: impl Array<u32>, vertex: usize) -> Range<usize> {
    offsets.get(vertex) as usize..offsets.get(vertex + 1) as usize
}

impl Placed<'_> {
    /// Fills in each vertex's depth, from the first one that has a neighbour. Returns the edges
    /// that it followed.
    pub fn breadth_first(self, way: impl Way, depths: &mut [u32], queue: &mut [u32]) -> u64 {
        let (vertices, offsets) = (depths.len(), way.open(self.offsets));
        let (neighbours, depths, queue) =
            (way.open(self.neighbours), way.open(depths), way.open(queue));
        (0..vertices).for_each(|vertex| depths.set(vertex, UNSEEN));
        let root = (0..vertices).find(|&vertex| !row(offsets, vertex).is_empty()).unwrap_or(0);
        depths.set(root, 0);
        queue.set(0, root as u32);
        let (mut head, mut tail, mut edges) = (0, 1, 0);
        while head < tail {
            let vertex = queue.get(head) as usize;
            let (depth, row) = (depths.get(vertex), row(offsets, vertex));
            (head, edges) = (head + 1, edges + row.len() as u64);
            for neighbour in row.map(|at| neighbours.get(at)) {
                if depths.get(neighbour as usize) == UNSEEN {
                    depths.set(neighbour as usize, depth + 1);
                    queue.set(tail, neighbour);
                    tail += 1;
                }
            }
        }
        edges
    }

    /// Fills in each vertex's rank, by so many rounds. Returns the edges that it followed.
    pub fn rank(self, way: impl Way, rounds: u64, ranks: &mut [f64], shares: &mut [f64]) -> u64 {
        let (vertices, edges) = (ranks.len(), self.neighbours.len() as u64);
        let (offsets, neighbours) = (way.open(self.offsets), way.open(self.neighbours));
        let (ranks, shares, even) = (way.open(ranks), way.open(shares), 1.0 / vertices as f64);
        (0..vertices).for_each(|vertex| ranks.set(vertex, even));
        for _ in 0..rounds {
            for vertex in 0..vertices {
                shares.set(vertex, ranks.get(vertex) / row(offsets, vertex).len().max(1) as f64);
            }
            for vertex in 0..vertices {
                let mut received = 0.0;
                for at in row(offsets, vertex) {
                    received += shares.get(neighbours.get(at) as usize);
                }
                ranks.set(vertex, (1.0 - DAMPING) * even + DAMPING * received);
            }
        }
        rounds * edges
    }
}
