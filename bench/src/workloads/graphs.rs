//! Graph algorithms. The edges are most of the memory, and the vertices' state is hit at random.

use super::{Timed, digest, mix};

const DEGREE: usize = 64;

/// Each vertex's neighbours, with a skew towards low numbers.
fn graph(bytes: usize) -> Vec<[u32; DEGREE]> {
    let vertices = bytes / size_of::<[u32; DEGREE]>();
    let target =
        |edge: usize| (mix(edge as u64) % (1 + mix(!edge as u64) % vertices as u64)) as u32;
    (0..vertices).map(|vertex| std::array::from_fn(|n| target(vertex * DEGREE + n))).collect()
}

/// Level by level, taking each frontier in vertex order, from four roots.
pub fn breadth_first(bytes: usize) -> Timed {
    let graph = graph(bytes);
    let search = move |root: u32| {
        let (mut depths, mut frontier) = (vec![0u8; graph.len()], vec![root]);
        for depth in 1..u8::MAX {
            let neighbours = frontier.iter().flat_map(|&vertex| graph[vertex as usize]);
            let discovers = |&vertex: &u32| {
                let known = &mut depths[vertex as usize];
                (*known == 0).then(|| *known = depth).is_some()
            };
            frontier = neighbours.filter(discovers).collect();
            frontier.sort_unstable();
        }
        digest(depths.into_iter().map(u64::from))
    };
    Box::new(move || digest((0..4).map(search)))
}

pub fn page_rank(bytes: usize) -> Timed {
    let graph = graph(bytes);
    Box::new(move || {
        let mut ranks = vec![1f32; graph.len()];
        for _ in 0..5 {
            let mut next = vec![0.15; graph.len()];
            for (neighbours, rank) in graph.iter().zip(ranks) {
                neighbours.iter().for_each(|&to| next[to as usize] += 0.85 * rank / DEGREE as f32);
            }
            ranks = next;
        }
        digest(ranks.into_iter().map(|rank| rank.to_bits().into()))
    })
}
