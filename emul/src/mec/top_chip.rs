//! The chip that faces the memory controller, and tells first loads from second ones.

use std::collections::VecDeque;

use super::address::BANKS;
use super::{BusAddr, FAKE_LINE, Line, LoadValueCache, Lookup, Picos, Side, Ticket, Timing, Tree};

/// What the flag register says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flag {
    /// Set by software: read the addressed line into the data register.
    Load,
    /// Set by software: write the data register to the addressed line.
    Store,
    /// Set by the chip when it has done so.
    Done,
}

/// The three uncached registers of the safe path, on which no value is fake.
#[derive(Clone, Copy, Debug)]
pub struct Registers {
    /// Which line.
    pub address: BusAddr,
    /// What to do, or that it is done.
    pub flag: Flag,
    /// The line's contents.
    pub data: Line,
}

/// What a chip has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Read commands.
    pub reads: u64,
    /// Second loads that came before their data.
    pub early_loads: u64,
    /// Fetches whose entry was gone when the data came.
    pub wasted_fetches: u64,
    /// Commands given through the registers.
    pub safe_accesses: u64,
}

struct Fetch {
    address: BusAddr,
    ticket: Ticket,
    line: Line,
    due: Picos,
}

/// The top chip, with a load value cache of `M` entries, and all that hangs below it.
pub struct TopChip<const M: usize> {
    timing: Timing,
    /// The bank state table. A read names only a bank and a column, and this supplies the row.
    open_rows: [Option<u64>; BANKS],
    cache: LoadValueCache<M>,
    /// Oldest first.
    fetches: VecDeque<Fetch>,
    registers: Registers,
    registers_due: Picos,
    /// The chips and DIMMs below.
    pub tree: Tree,
    /// What it has seen.
    pub counts: Counts,
}

impl<const M: usize> TopChip<M> {
    /// A chip with every bank closed.
    pub fn new(timing: Timing, tree: Tree) -> Self {
        let registers = Registers { address: BusAddr(0), flag: Flag::Done, data: FAKE_LINE };
        let (open_rows, cache, fetches, counts) = Default::default();
        Self { timing, open_rows, cache, fetches, registers, registers_due: 0, tree, counts }
    }

    fn round_trip(&self) -> Picos {
        2 * self.tree.propagation() + self.timing.read_latency
    }

    /// ACT.
    pub fn activate(&mut self, bank: usize, row: u64) {
        assert!(self.open_rows[bank].replace(row).is_none(), "ACT to an open bank");
    }

    /// PRE.
    pub fn precharge(&mut self, bank: usize) {
        self.open_rows[bank] = None;
    }

    fn addressed(&self, bank: usize, column: u64) -> BusAddr {
        let row = self.open_rows[bank].expect("RD or WR to a closed bank");
        BusAddr::assemble(row, bank, column).on(Side::Real)
    }

    /// RD. Returns what the chip puts on the bus tRL later.
    pub fn read(&mut self, bank: usize, column: u64, now: Picos) -> Line {
        let (address, answer_at) = (self.addressed(bank, column), now + self.timing.read_latency);
        // This line's own data is in time if it arrives just as the answer is due.
        self.fetches.retain(|fetch| {
            let arrived = fetch.due <= if fetch.address == address { answer_at } else { now };
            if arrived && !self.cache.fill(fetch.ticket, fetch.line) {
                self.counts.wasted_fetches += 1;
            }
            !arrived
        });
        self.counts.reads += 1;
        match self.cache.load(address.0) {
            Lookup::Second(line) => return line,
            Lookup::Early => self.counts.early_loads += 1,
            Lookup::First(ticket) => {
                let (line, due) = (self.tree.read(address), now + self.round_trip());
                self.fetches.push_back(Fetch { address, ticket, line, due });
            }
        }
        FAKE_LINE
    }

    /// WR. Data travels with its command, so a write needs no twin.
    pub fn write(&mut self, bank: usize, column: u64, line: Line) {
        self.store(self.addressed(bank, column), line);
    }

    fn store(&mut self, address: BusAddr, line: Line) {
        self.cache.forget(address.on(Side::Real).0);
        self.tree.write(address, line);
    }

    /// Sets the registers, which starts what the flag asks for.
    pub fn write_registers(&mut self, registers: Registers, now: Picos) {
        (self.registers, self.registers_due) = (registers, now + self.round_trip());
        self.counts.safe_accesses += 1;
    }

    /// The registers as they are at `now`.
    pub fn read_registers(&mut self, now: Picos) -> Registers {
        if now >= self.registers_due {
            let Registers { address, flag, data } = self.registers;
            match flag {
                Flag::Load => self.registers.data = self.tree.read(address),
                Flag::Store => self.store(address, data),
                Flag::Done => {}
            }
            self.registers.flag = Flag::Done;
        }
        self.registers
    }
}
