//! An ordinary memory controller. It leaves rows open, and knows nothing of twins.

use super::address::BANKS;
use super::{BusAddr, Line, Picos, Timing, TopChip};

#[derive(Clone, Copy, Default)]
struct Bank {
    open_row: Option<u64>,
    used_at: Picos,
}

pub(super) struct Controller {
    timing: Timing,
    banks: [Bank; BANKS],
    bus_free_at: Picos,
}

impl Controller {
    pub(super) fn new(timing: Timing) -> Self {
        Self { timing, banks: Default::default(), bus_free_at: 0 }
    }

    /// Opens the row if need be, and returns when the read or write can follow.
    fn open<const M: usize>(&mut self, chip: &mut TopChip<M>, at: BusAddr, now: Picos) -> Picos {
        let (timing, bank, mut ready) = (&self.timing, &mut self.banks[at.bank()], now);
        if bank.open_row.is_some_and(|row| row != at.row()) {
            chip.precharge(at.bank());
            bank.open_row = None;
            ready = now.max(bank.used_at + timing.read_to_precharge) + timing.precharge_to_activate;
        }
        if bank.open_row.replace(at.row()).is_none() {
            chip.activate(at.bank(), at.row());
            ready += timing.activate_to_read;
        }
        bank.used_at = ready.max(self.bus_free_at);
        self.bus_free_at = bank.used_at + timing.read_to_read;
        bank.used_at
    }

    /// Returns what the chip answers, and when.
    pub(super) fn read<const M: usize>(
        &mut self,
        chip: &mut TopChip<M>,
        at: BusAddr,
        now: Picos,
    ) -> (Line, Picos) {
        let sent = self.open(chip, at, now);
        (chip.read(at.bank(), at.column(), sent), sent + self.timing.read_latency)
    }

    pub(super) fn write<const M: usize>(
        &mut self,
        chip: &mut TopChip<M>,
        (at, line): (BusAddr, Line),
        now: Picos,
    ) {
        self.open(chip, at, now);
        chip.write(at.bank(), at.column(), line);
    }
}
