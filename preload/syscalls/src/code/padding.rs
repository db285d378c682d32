//! Routes a detour through the padding between functions and between their branches.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use super::decode::{Instruction, Kind, Listing};
use super::{Functions, JUMP_BYTES, SYSCALL_BYTES, Segment};

/// How far from a `syscall` to look. That is a few short jumps.
const SEARCH_BYTES: usize = 512;

pub(super) struct Padding<'a> {
    code: Segment<'a>,
    functions: &'a Functions<'a>,
    /// What earlier routes use.
    taken: Vec<Range<usize>>,
}

impl<'a> Padding<'a> {
    pub(super) fn new(code: Segment<'a>, functions: &'a Functions<'a>) -> Self {
        Self { code, functions, taken: Vec::new() }
    }

    /// The fewest short jumps that lead from `syscall` to room for a long one.
    pub(super) fn route(&mut self, syscall: usize) -> Option<(usize, Vec<usize>)> {
        let reaches = |from: usize, to: usize| {
            i8::try_from(to.wrapping_sub(from + SYSCALL_BYTES) as isize).is_ok()
        };
        let route = |mut unvisited: Vec<Range<usize>>| {
            let mut routes = VecDeque::from([vec![syscall]]);
            while let Some(hops) = routes.pop_front() {
                let from = hops[hops.len() - 1];
                for room in unvisited.extract_if(.., |room| reaches(from, room.start)) {
                    if room.len() >= JUMP_BYTES {
                        return Some((room.start, hops));
                    }
                    routes.push_back([&hops[..], &[room.start]].concat());
                }
            }
            None
        };
        let around =
            |bytes: usize| route(self.near(syscall.saturating_sub(bytes)..syscall + bytes));
        let (jump, hops) = around(i8::MAX as usize).or_else(|| around(SEARCH_BYTES))?;
        self.taken.extend(hops.iter().map(|&hop| hop..hop + SYSCALL_BYTES));
        self.taken.push(jump..jump + JUMP_BYTES);
        Some((jump, hops))
    }

    /// The unused bytes that never execute, in and after the functions that overlap `addresses`.
    fn near(&self, addresses: Range<usize>) -> Vec<Range<usize>> {
        let (mut found, mut at) = (BTreeMap::new(), addresses.start);
        while at < addresses.end {
            let Some(function) = self.functions.containing(at) else {
                at = (at + 1).next_multiple_of(4);
                continue;
            };
            at = function.end;
            let Some(listing) = Listing::of(self.code, function.clone()) else { continue };
            let is_final = |it: &&Instruction| matches!(it.kind, Kind::Final | Kind::ComputedJump);
            for last in listing.instructions.iter().filter(is_final) {
                found.insert(last.end, self.end_of_padding(last.end, &function, &listing));
            }
        }
        let rest = |(mut start, end): (usize, usize)| {
            while let Some(taken) = self.taken.iter().find(|taken| taken.contains(&start)) {
                start = taken.end;
            }
            start..end
        };
        found.into_iter().map(rest).filter(|room| room.len() >= SYSCALL_BYTES).collect()
    }

    /// Padding aligns what follows it. Other no-ops may be where an exception lands.
    fn end_of_padding(&self, start: usize, function: &Range<usize>, listing: &Listing) -> usize {
        let is_elsewhere =
            |address| !function.contains(&address) && self.functions.containing(address).is_some();
        let is_dead = |it: &Instruction| {
            it.kind == Kind::Nop
                && !listing.is_target(it.start)
                && !is_elsewhere(it.start)
                && !is_elsewhere(it.end - 1)
        };
        let dead_at = |address| Instruction::at(self.code, address).filter(is_dead);
        let nops = std::iter::successors(dead_at(start), |it| dead_at(it.end));
        nops.map(|it| it.end).filter(|end| end.is_multiple_of(8)).last().unwrap_or(start)
    }
}
