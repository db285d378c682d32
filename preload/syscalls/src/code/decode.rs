//! The little that a plan needs to know about each instruction.

use std::ops::Range;

use yaxpeax_arch::LengthedInstruction;
use yaxpeax_x86::long_mode::{self as x86, InstDecoder, Opcode, Operand, RegSpec};

use super::Segment;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Syscall,
    /// Puts a constant in `rax`.
    SetsNumber(i64),
    /// Does the same at any address, and leaves the stack pointer alone.
    Movable,
    Nop,
    /// Control never goes on to the next instruction.
    Final,
    /// The same, and it may go anywhere in the function.
    ComputedJump,
    Other,
}

#[derive(Clone, Copy)]
pub(super) struct Instruction {
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) kind: Kind,
    /// Where it may branch to.
    pub(super) target: Option<usize>,
}

impl Instruction {
    pub(super) fn at(code: Segment<'_>, start: usize) -> Option<Self> {
        let decoded = InstDecoder::default().decode_slice(code.from(start)?).ok()?;
        let end = start + decoded.len().to_const() as usize;
        let branches = decoded.opcode().is_jcc()
            || matches!(decoded.opcode(), Opcode::JMP | Opcode::CALL | Opcode::JRCXZ)
            || matches!(decoded.opcode(), Opcode::LOOP | Opcode::LOOPZ | Opcode::LOOPNZ);
        let distance = branches.then(|| constant(decoded.operand(0))).flatten();
        let target = distance.map(|distance| end.wrapping_add_signed(distance as isize));
        Some(Self { start, end, kind: classify(&decoded), target })
    }

    fn is_movable(self) -> bool {
        matches!(self.kind, Kind::Movable | Kind::SetsNumber(_))
    }
}

fn constant(operand: Operand) -> Option<i64> {
    match operand {
        Operand::ImmediateI8 { imm } => Some(imm.into()),
        Operand::ImmediateI32 { imm } => Some(imm.into()),
        Operand::ImmediateU32 { imm } => Some(imm.into()),
        Operand::ImmediateI64 { imm } => Some(imm),
        _ => None,
    }
}

fn classify(decoded: &x86::Instruction) -> Kind {
    use Opcode::*;
    let is_first = |registers: [RegSpec; 2]| {
        decoded.operand_count() > 0
            && matches!(decoded.operand(0), Operand::Register { reg } if registers.contains(&reg))
    };
    let is_relative = |index| {
        matches!(decoded.operand(index), Operand::MemDeref { base } | Operand::Disp { base, .. }
            if base == RegSpec::rip() || base == RegSpec::eip())
    };
    let to_rax = || is_first([RegSpec::eax(), RegSpec::rax()]);
    match decoded.opcode() {
        SYSCALL => Kind::Syscall,
        NOP | INT if decoded.opcode() == NOP || decoded.len().to_const() == 1 => Kind::Nop,
        JMP if constant(decoded.operand(0)).is_none() => Kind::ComputedJump,
        JMP | RETURN | UD2 | HLT => Kind::Final,
        XOR if to_rax() && decoded.operand(0) == decoded.operand(1) => Kind::SetsNumber(0),
        MOV if to_rax() => match constant(decoded.operand(1)) {
            Some(number) => Kind::SetsNumber(number),
            None if is_relative(1) => Kind::Other,
            None => Kind::Movable,
        },
        opcode
            if opcode.is_cmovcc()
                || matches!(
                    opcode,
                    MOV | MOVSX | MOVSXD | MOVZX | MOVAPS | MOVUPS | PXOR | LEA
                )
                || matches!(opcode, ADD | SUB | AND | OR | XOR | NOT | CMP | TEST)
                || matches!(opcode, SHL | SHR | SAR | SBB | IMUL | NEG | INC | DEC | CDQE) =>
        {
            let stays = is_first([RegSpec::esp(), RegSpec::rsp()])
                || (0..decoded.operand_count()).any(is_relative);
            if stays { Kind::Other } else { Kind::Movable }
        }
        _ => Kind::Other,
    }
}

/// The instructions of one function.
pub(super) struct Listing {
    pub(super) instructions: Vec<Instruction>,
    /// In ascending order.
    targets: Vec<usize>,
}

impl Listing {
    /// `None` unless the bytes are instructions from first to last.
    pub(super) fn of(code: Segment<'_>, function: Range<usize>) -> Option<Self> {
        let (mut instructions, mut at) = (Vec::new(), function.start);
        while at < function.end {
            let instruction = Instruction::at(code, at)?;
            instructions.push(instruction);
            at = instruction.end;
        }
        let mut targets = Vec::from_iter(instructions.iter().filter_map(|it| it.target));
        targets.sort_unstable();
        (at == function.end).then_some(Self { instructions, targets })
    }

    pub(super) fn is_target(&self, address: usize) -> bool {
        self.targets.binary_search(&address).is_ok()
    }

    /// The instructions before number `index` from which control runs straight to it, and no
    /// branch arrives in between. The nearest comes first.
    pub(super) fn leading_to(&self, index: usize) -> impl Iterator<Item = Instruction> {
        let earlier = self.instructions[..index].iter().rev().copied();
        earlier.take_while(|it| it.is_movable() && !self.is_target(it.end))
    }

    /// The same for those after it.
    pub(super) fn following(&self, index: usize) -> impl Iterator<Item = Instruction> {
        let later = self.instructions[index + 1..].iter().copied();
        later.take_while(|it| it.is_movable() && !self.is_target(it.start))
    }

    /// The number of the system call at `index`, if the instruction before it sets a constant.
    pub(super) fn number(&self, index: usize) -> Option<i64> {
        let Kind::SetsNumber(number) = self.leading_to(index).next()?.kind else { return None };
        Some(number)
    }
}
