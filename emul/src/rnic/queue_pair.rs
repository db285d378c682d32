//! A receive queue and a send queue, and the engine that works through them.

use super::{Access, Bus, Domain, Fault, Local, Opcode, Request, Span, masked_add};

/// Where a queue pair's rings lie in host memory.
#[derive(Clone, Copy, Debug)]
pub struct Queues {
    /// The receive queue: one RECV, used again for every message.
    pub receive: u64,
    /// The doorbell record: how many RECVs have been posted, as two big-endian bytes that wrap.
    pub doorbell: u64,
    /// The send queue.
    pub send: u64,
    /// How many requests the send queue holds.
    pub depth: u16,
}

/// What a step did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// It carried out one request.
    Ran,
    /// Nothing: the queue is at a WAIT, or has no request enabled.
    Idle,
}

/// The card's state for one connection.
pub struct QueuePair {
    queues: Queues,
    /// The card's copy of the send queue, which is brought up to date only by ENABLE.
    fetched: Box<[[u8; Request::BYTES]]>,
    /// Where the next request stands.
    lap: u16,
    position: u16,
    /// How many requests from there on may run.
    enabled: u16,
    received: u16,
    completions: u64,
    fault: Option<Fault>,
}

impl QueuePair {
    /// A queue pair with nothing enabled.
    pub fn new(queues: Queues) -> Self {
        let fetched = vec![[0; Request::BYTES]; queues.depth.into()].into();
        let (lap, position, enabled, received, completions) = Default::default();
        Self { queues, fetched, lap, position, enabled, received, completions, fault: None }
    }

    /// What the host's CPU does to start a queue pair, or to clear a fault: go to the start of
    /// `lap`, as if one message had come on each lap before, and enable `requests` requests.
    pub fn restart(&mut self, bus: &impl Bus, lap: u16, requests: u16) {
        (self.lap, self.received, self.position, self.enabled) = (lap, lap, 0, 0);
        self.fault = self.enable(bus, lap, requests).err();
    }

    /// How many signalled requests have finished.
    pub fn completions(&self) -> u64 {
        self.completions
    }

    /// The position in the send queue of the next request, or of the one that faulted.
    pub fn position(&self) -> u16 {
        self.position
    }

    /// Why it has stopped, if it has.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Takes a SEND from the peer. Its bytes are those of `parts`, one after another.
    pub fn receive(
        &mut self,
        domain: &Domain,
        bus: &mut impl Bus,
        parts: &[&[u8]],
    ) -> Result<(), Fault> {
        self.unless_stopped(|this| this.scatter(domain, bus, parts))
    }

    /// Carries out the next request of the send queue.
    #[inline]
    pub fn step(&mut self, domain: &Domain, bus: &mut impl Bus) -> Result<Progress, Fault> {
        self.unless_stopped(|this| this.execute(domain, bus))
    }

    #[inline]
    fn unless_stopped<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.fault.map_or_else(|| work(self), Err).inspect_err(|&fault| self.fault = Some(fault))
    }

    fn scatter(
        &mut self,
        domain: &Domain,
        bus: &mut impl Bus,
        parts: &[&[u8]],
    ) -> Result<(), Fault> {
        let posted = u16::from_be_bytes(read(bus, self.queues.doorbell));
        if posted.wrapping_sub(self.received) as i16 <= 0 {
            return Err(Fault::NotReady);
        }
        let request = Request::decode(&read(bus, self.queues.receive))?;
        if request.opcode != Opcode::Recv {
            return Err(Fault::BadRequest);
        }
        let (mut parts, mut part) = (parts.iter(), &[][..]);
        each_buffer(domain, bus, request.local, Access::Write, |bus, mut host, mut room| {
            while room > 0 {
                if part.is_empty() {
                    let Some(next) = parts.next() else { break };
                    part = next;
                }
                let (piece, rest) = part.split_at(room.min(part.len()));
                bus.write(host, piece);
                (host, room, part) = (host + piece.len() as u64, room - piece.len(), rest);
            }
            Ok(())
        })?;
        if !part.is_empty() || parts.any(|part| !part.is_empty()) {
            return Err(Fault::Length);
        }
        self.received = self.received.wrapping_add(1);
        Ok(())
    }

    #[inline]
    fn execute(&mut self, domain: &Domain, bus: &mut impl Bus) -> Result<Progress, Fault> {
        if self.enabled == 0 {
            return Ok(Progress::Idle);
        }
        let request = Request::decode(&self.fetched[usize::from(self.position)])?;
        match request.opcode {
            Opcode::Wait if (self.received.wrapping_sub(request.lap) as i16) < 0 => {
                return Ok(Progress::Idle);
            }
            Opcode::Noop | Opcode::Wait => {}
            Opcode::Enable => self.enable(bus, request.lap, request.position)?,
            Opcode::Read | Opcode::Write | Opcode::WriteOut => transfer(domain, bus, &request)?,
            Opcode::CompareSwap | Opcode::FetchAdd => atomic(domain, bus, &request)?,
            Opcode::Recv => return Err(Fault::BadRequest),
        }
        self.completions += u64::from(request.signalled);
        self.enabled -= 1;
        self.position += 1;
        if self.position == self.queues.depth {
            (self.lap, self.position) = (self.lap.wrapping_add(1), 0);
        }
        Ok(Progress::Ran)
    }

    #[inline]
    fn enable(&mut self, bus: &impl Bus, lap: u16, position: u16) -> Result<(), Fault> {
        let (depth, next) = (usize::from(self.queues.depth), usize::from(self.position));
        let end = usize::from(lap.wrapping_sub(self.lap)) * depth + usize::from(position);
        let start = next + usize::from(self.enabled);
        if !(start..=next + depth).contains(&end) {
            return Err(Fault::Overrun);
        }
        for index in (start..end).map(|index| if index < depth { index } else { index - depth }) {
            self.fetched[index] = read(bus, self.queues.send + (index * Request::BYTES) as u64);
        }
        self.enabled = (end - next) as u16;
        Ok(())
    }
}

#[inline]
fn read<const N: usize>(bus: &impl Bus, host: u64) -> [u8; N] {
    let mut bytes = [0; N];
    bus.read(host, &mut bytes);
    bytes
}

/// Calls `visit` with the host address and length of each local buffer.
#[inline]
fn each_buffer<B: Bus>(
    domain: &Domain,
    bus: &mut B,
    local: Local,
    access: Access,
    mut visit: impl FnMut(&mut B, u64, usize) -> Result<(), Fault>,
) -> Result<(), Fault> {
    match local {
        Local::One(span) => visit(bus, domain.resolve(span, access)?, span.length as usize),
        Local::List(list) => {
            let first = domain.resolve(list, Access::Read)?;
            (0..u64::from(list.length) / Span::BYTES as u64).try_for_each(|index| {
                let span = Span::decode(read(bus, first + index * Span::BYTES as u64));
                visit(bus, domain.resolve(span, access)?, span.length as usize)
            })
        }
    }
}

#[inline]
fn transfer(domain: &Domain, bus: &mut impl Bus, request: &Request) -> Result<(), Fault> {
    let access = if request.opcode == Opcode::Read { Access::Write } else { Access::Read };
    let mut address = request.remote;
    each_buffer(domain, bus, request.local, access, |bus, local, length| {
        let remote = Span { key: request.remote_key, address, length: length as u32 };
        match request.opcode {
            Opcode::Read => bus.copy(domain.resolve(remote, Access::Read)?, local, length),
            Opcode::Write => bus.copy(local, domain.resolve(remote, Access::Write)?, length),
            _ => bus.transmit(local, length, address),
        }
        address = address.wrapping_add(length as u64);
        Ok(())
    })
}

#[inline]
fn atomic(domain: &Domain, bus: &mut impl Bus, request: &Request) -> Result<(), Fault> {
    let &Request { opcode, operand, mask, compare, compare_mask, .. } = request;
    let Local::One(result @ Span { length: 8, .. }) = request.local else {
        return Err(Fault::BadRequest);
    };
    if !request.remote.is_multiple_of(8) {
        return Err(Fault::Misaligned);
    }
    let only_reads = opcode == Opcode::FetchAdd && operand == 0;
    let word = Span { key: request.remote_key, address: request.remote, length: 8 };
    let word = domain.resolve(word, if only_reads { Access::Read } else { Access::Write })?;
    let result = domain.resolve(result, Access::Write)?;
    let old = bus.update(word, |old| match opcode {
        Opcode::FetchAdd => masked_add(old, operand, mask),
        _ if (old ^ compare) & compare_mask == 0 => old & !mask | operand & mask,
        _ => old,
    });
    bus.write(result, &old.to_ne_bytes());
    Ok(())
}
