//! Chooses, for each `syscall`, the place of the jump that starts its detour.

use std::ops::Range;

use super::decode::{Instruction, Kind, Listing};
use super::padding::Padding;
use super::{Functions, JUMP_BYTES, MAX_BYTES_AFTER, MAX_BYTES_BEFORE, SYSCALL_BYTES, Segment};
use crate::NUMBER_LIMIT;

const SYSCALL: [u8; SYSCALL_BYTES] = [0x0f, 0x05];
const MOV_TO_EAX: u8 = 0xb8;

/// How control gets around a `syscall`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Detour {
    /// The address of the instruction.
    pub syscall: usize,
    /// The start of its function.
    pub function: usize,
    /// The code that no longer runs where it is. It includes the `syscall`.
    pub displaced: Range<usize>,
    /// Where short jumps go, each to the next and the last to `jump`. There may be none.
    pub hops: Vec<usize>,
    /// Where the long jump goes.
    pub jump: usize,
}

/// Why the system call at an address cannot be given a detour. Each reads after a file's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    /// It is in no function that the unwind tables list, or in one that is not all instructions.
    #[error("makes system calls from code that has no unwind tables, as Go's runtime does")]
    Undescribed(usize),
    /// Nothing near it is long enough to hold a jump.
    #[error("has no room for a jump near its system call at {0:#x}")]
    NoRoom(usize),
}

/// Plans a detour for each `syscall` in `code`, except where its number is a constant that is not
/// `wanted`.
pub fn plan(
    code: Segment<'_>,
    functions: Option<&Functions<'_>>,
    wanted: impl Fn(i64) -> bool,
) -> Result<Vec<Detour>, Obstacle> {
    let mut padding = functions.map(|functions| Padding::new(code, functions));
    let (mut detours, mut done) = (Vec::<Detour>::new(), 0);
    for address in memchr::memmem::find_iter(code.bytes, &SYSCALL).map(|at| code.address + at) {
        if address < done {
            continue;
        }
        let function = functions.and_then(|functions| functions.containing(address));
        done = function.as_ref().map_or(done, |function| function.end);
        let Some((listing, padding)) =
            function.and_then(|it| Listing::of(code, it)).zip(padding.as_mut())
        else {
            if apparent_number(code, address).is_some_and(&wanted) {
                return Err(Obstacle::Undescribed(address));
            }
            done = address;
            continue;
        };
        for (index, instruction) in listing.instructions.iter().enumerate() {
            if instruction.kind != Kind::Syscall
                || listing.number(index).is_some_and(|it| !wanted(it))
            {
                continue;
            }
            let floor = detours.last().map_or(0, |last| last.displaced.end);
            match (Site { listing: &listing, index, floor }).detour(padding) {
                Some(detour) => detours.push(detour),
                None => return Err(Obstacle::NoRoom(instruction.start)),
            }
        }
    }
    Ok(detours)
}

/// The number, if the bytes before `address` look like the usual way to set one.
fn apparent_number(code: Segment<'_>, address: usize) -> Option<i64> {
    let (&opcode, number) = code.get(address.checked_sub(JUMP_BYTES)?..address)?.split_first()?;
    let number = u32::from_le_bytes(number.try_into().ok()?);
    (opcode == MOV_TO_EAX && (number as usize) < NUMBER_LIMIT).then_some(number.into())
}

/// One `syscall`.
struct Site<'a> {
    listing: &'a Listing,
    index: usize,
    /// Code below this belongs to an earlier detour.
    floor: usize,
}

impl Site<'_> {
    /// Padding comes last, because no unwind table describes a jump that lies there.
    fn detour(&self, padding: &mut Padding<'_>) -> Option<Detour> {
        let Instruction { start: syscall, end, .. } = self.listing.instructions[self.index];
        let function = self.listing.instructions[0].start;
        let through_padding =
            |(jump, hops)| Detour { syscall, function, displaced: syscall..end, hops, jump };
        let direct = |displaced: Range<usize>| Detour {
            syscall,
            function,
            hops: Vec::new(),
            jump: displaced.start,
            displaced,
        };
        let fits = |stretch: &Range<usize>| {
            syscall - stretch.start <= MAX_BYTES_BEFORE && stretch.end - end <= MAX_BYTES_AFTER
        };
        // A jump table might lead into the midst of a stretch, though not past where the number is set.
        let has_tables = self.listing.instructions.iter().any(|it| it.kind == Kind::ComputedJump);
        let is_certain = |stretch: &Range<usize>| {
            !has_tables
                || self
                    .before()
                    .find(|it| matches!(it.kind, Kind::SetsNumber(_)))
                    .is_some_and(|it| it.start <= stretch.start && stretch.end == end)
        };
        let stretch = self.shortest_stretch().filter(fits).filter(is_certain);
        stretch.map(direct).or_else(|| padding.route(syscall).map(through_padding))
    }

    fn before(&self) -> impl Iterator<Item = Instruction> {
        self.listing.leading_to(self.index).take_while(|it| it.start >= self.floor)
    }

    /// The least code around the `syscall` that a jump fits in.
    fn shortest_stretch(&self) -> Option<Range<usize>> {
        let Instruction { mut start, mut end, .. } = self.listing.instructions[self.index];
        let (mut before, mut after) = (self.before().fuse(), self.listing.following(self.index));
        while end - start < JUMP_BYTES {
            match before.next() {
                Some(instruction) => start = instruction.start,
                None => end = after.next()?.end,
            }
        }
        Some(start..end)
    }
}
