//! How a line's address is cut into row, bank and column.

const COLUMN_BITS: u32 = 7;
const BANK_BITS: u32 = 3;
/// Bits of a row address, without the top one, which picks the side.
pub(super) const ROW_BITS: u32 = 20;
pub(super) const BANKS: usize = 1 << BANK_BITS;
const SHADOW: u64 = 1 << (COLUMN_BITS + BANK_BITS + ROW_BITS);

/// Which of its two addresses a line is reached by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The address in extended memory.
    Real,
    /// Its twin, which has no memory of its own.
    Shadow,
}

/// The physical address of a line, counted in lines. Twins share a bank and differ in the top bit
/// of the row, so that a read of one after the other is a row miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BusAddr(pub u64);

impl BusAddr {
    pub(super) fn assemble(row: u64, bank: usize, column: u64) -> Self {
        Self((row << BANK_BITS | bank as u64) << COLUMN_BITS | column)
    }

    /// The same line, by that side.
    pub fn on(self, side: Side) -> Self {
        Self(if side == Side::Real { self.0 & !SHADOW } else { self.0 | SHADOW })
    }

    pub(super) fn row(self) -> u64 {
        self.0 >> (COLUMN_BITS + BANK_BITS)
    }

    pub(super) fn bank(self) -> usize {
        (self.0 >> COLUMN_BITS) as usize % BANKS
    }

    pub(super) fn column(self) -> u64 {
        self.0 % (1 << COLUMN_BITS)
    }
}
