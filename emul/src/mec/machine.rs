//! One core with extended memory, as its software sees it.

use super::cache::{Cache, Cached};
use super::controller::Controller;
use super::{BusAddr, Flag, Line, Picos, Registers, Timing, TopChip, Tree};

/// What a miss spends between the core and the controller, there and back.
const ON_CHIP: Picos = 60_000;

/// A core that sends loads without waiting for them, until it meets a fence.
pub struct Machine<const M: usize> {
    cache: Cache,
    controller: Controller,
    now: Picos,
    /// When the last load will be back.
    drained_at: Picos,
    /// The extended memory.
    pub chip: TopChip<M>,
}

impl<const M: usize> Machine<M> {
    /// A machine whose processor caches `cache_lines` lines.
    pub fn new(timing: Timing, tree: Tree, cache_lines: usize) -> Self {
        let (cache, controller) = (Cache::new(cache_lines), Controller::new(timing));
        Self { cache, controller, now: 0, drained_at: 0, chip: TopChip::new(timing, tree) }
    }

    fn cached(&mut self, address: BusAddr) -> &mut Cached {
        let cached = self.cache.remove(address).unwrap_or_else(|| {
            let victim = self.cache.make_room();
            self.write_back(victim);
            let (line, answered_at) = self.controller.read(&mut self.chip, address, self.now);
            self.drained_at = answered_at + ON_CHIP;
            Cached { address, line, dirty: false }
        });
        self.cache.insert(cached)
    }

    fn write_back(&mut self, evicted: Option<Cached>) {
        if let Some(Cached { address, line, dirty: true }) = evicted {
            self.controller.write(&mut self.chip, (address, line), self.now);
        }
    }

    /// An ordinary load.
    pub fn load(&mut self, address: BusAddr) -> Line {
        self.cached(address).line
    }

    /// CMPXCHG on the bytes at `offset`. A line that is not cached is read first, as for any store.
    pub fn compare_swap(&mut self, at: BusAddr, offset: usize, old: &[u8], new: &[u8]) -> bool {
        let cached = self.cached(at);
        let bytes = &mut cached.line[offset..][..old.len()];
        let equal = bytes == old;
        if equal {
            bytes.copy_from_slice(new);
            cached.dirty = true;
        }
        equal
    }

    /// CLFLUSH, or an eviction for any other reason.
    pub fn flush(&mut self, address: BusAddr) {
        let evicted = self.cache.remove(address);
        self.write_back(evicted);
    }

    /// Waits for the loads so far, and returns the time.
    pub fn fence(&mut self) -> Picos {
        self.now = self.now.max(self.drained_at);
        self.now
    }

    /// Sets the top chip's registers, polls its flag, and returns its data register.
    pub fn command(&mut self, registers: Registers) -> Line {
        let sent = self.fence();
        self.chip.write_registers(registers, sent);
        loop {
            self.now += ON_CHIP;
            if let Registers { flag: Flag::Done, data, .. } = self.chip.read_registers(self.now) {
                return data;
            }
        }
    }
}
