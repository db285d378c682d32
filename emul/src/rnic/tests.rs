use super::*;

const RECEIVE: u64 = 64;
const SEND: u64 = 128;
const DATA: u64 = 1024;
const LIST: u64 = 2048;
const ALL: Key = Key(1);
const READ_ONLY: Key = Key(2);

struct Ram {
    bytes: Vec<u8>,
    sent: Vec<(u64, Vec<u8>)>,
}

impl Bus for Ram {
    fn read(&self, host: u64, into: &mut [u8]) {
        into.copy_from_slice(&self.bytes[host as usize..][..into.len()]);
    }
    fn write(&mut self, host: u64, from: &[u8]) {
        self.bytes[host as usize..][..from.len()].copy_from_slice(from);
    }
    fn copy(&mut self, from: u64, to: u64, length: usize) {
        self.bytes.copy_within(from as usize..from as usize + length, to as usize);
    }
    fn update(&mut self, host: u64, change: impl Fn(u64) -> u64) -> u64 {
        let old = self.word(host);
        self.write(host, &change(old).to_ne_bytes());
        old
    }
    fn transmit(&mut self, host: u64, length: usize, remote: u64) {
        self.sent.push((remote, self.bytes[host as usize..][..length].into()));
    }
}

impl Ram {
    fn word(&self, host: u64) -> u64 {
        u64::from_ne_bytes(self.bytes[host as usize..][..8].try_into().unwrap())
    }
}

struct Card {
    ram: Ram,
    domain: Domain,
    pair: QueuePair,
}

fn span(address: u64, length: u32) -> Span {
    Span { key: ALL, address, length }
}

fn request(opcode: Opcode, remote: u64, local: Span) -> Request {
    Request { opcode, remote, remote_key: ALL, local: Local::One(local), ..Request::default() }
}

fn enable(lap: u16, position: u16) -> Request {
    Request { opcode: Opcode::Enable, lap, position, ..Request::default() }
}

fn field(position: u64, field: Field) -> u64 {
    SEND + position * Request::BYTES as u64 + field as u64
}

impl Card {
    /// The words at `DATA` start as `data`, and the RECV scatters over `list`.
    fn new(program: &[Request], enabled: u16, data: &[u64], list: &[Span]) -> Self {
        let mut ram = Ram { bytes: vec![0; 4096], sent: Vec::new() };
        ram.write(SEND, &Vec::from_iter(program.iter().flat_map(Request::encode)));
        ram.write(DATA, &Vec::from_iter(data.iter().flat_map(|word| word.to_ne_bytes())));
        ram.write(LIST, &Vec::from_iter(list.iter().flat_map(|span| span.encode())));
        let local = Local::List(span(LIST, (list.len() * Span::BYTES) as u32));
        ram.write(RECEIVE, &Request { opcode: Opcode::Recv, local, ..Request::default() }.encode());
        ram.write(0, &1u16.to_be_bytes());
        let mut domain = Domain::default();
        domain.register(Region { start: 0, length: 4096, host: 0, access: Access::Write });
        domain.register(Region { start: 800, length: 8, host: DATA, access: Access::Read });
        let depth = program.len() as u16;
        let mut pair = QueuePair::new(Queues { receive: RECEIVE, doorbell: 0, send: SEND, depth });
        pair.restart(&ram, 0, enabled);
        Self { ram, domain, pair }
    }

    fn run(&mut self) -> Result<(), Fault> {
        while self.pair.step(&self.domain, &mut self.ram)? == Progress::Ran {}
        Ok(())
    }

    fn receive(&mut self, parts: &[&[u8]]) -> Result<(), Fault> {
        self.pair.receive(&self.domain, &mut self.ram, parts)?;
        self.run()
    }
}

#[test]
fn a_request_reads_back_as_written() {
    let local = Local::List(span(5, 32));
    let (lap, position, operand, mask, compare, compare_mask) = (1, 2, 3, 4, 6, 7);
    let base = Request { signalled: true, local, ..request(Opcode::FetchAdd, 9, span(0, 0)) };
    let request = Request { lap, position, operand, mask, compare, compare_mask, ..base };
    let bytes = request.encode();
    assert_eq!(Request::decode(&bytes), Ok(request));
    let last_bytes = [Field::Remote, Field::Local, Field::Operand].map(|at| bytes[at as usize + 7]);
    assert_eq!((last_bytes, bytes[Field::Lap as usize + 1]), ([9, 5, 3], 1));
}

#[test]
fn a_masked_add_is_a_sum_modulo_each_field() {
    let mut rng = fastrand::Rng::with_seed(0);
    for _ in 0..1000 {
        let (word, addend, bits) = (rng.u64(..), rng.u64(..), rng.u32(1..64));
        let low = word.wrapping_add(addend) % (1 << bits);
        let high = (word >> bits).wrapping_add(addend >> bits) << bits;
        assert_eq!(masked_add(word, addend, 1 << (bits - 1)), high | low);
    }
}

#[test]
fn a_change_to_a_request_counts_only_before_its_enable() {
    let program = [
        request(Opcode::Read, DATA, span(field(2, Field::Remote), 8)),
        enable(0, 3),
        request(Opcode::WriteOut, 1, span(DATA, 1)),
    ];
    for (enabled_at_first, destination) in [(2, 77), (3, 1)] {
        let mut card = Card::new(&program, enabled_at_first, &[77u64.to_be()], &[]);
        card.run().unwrap();
        assert_eq!(card.ram.sent[0].0, destination);
    }
}

#[test]
fn a_compare_and_swap_on_an_opcode_is_a_branch() {
    let argument = field(3, Field::Lap);
    let branch = Request {
        compare: u64::from_ne_bytes([0, 0, b'o', b'k', 0, 0, 0, 0]),
        compare_mask: 0xffff_0000,
        operand: Opcode::WriteOut as u64,
        mask: 0xff,
        ..request(Opcode::CompareSwap, field(3, Field::Opcode), span(DATA, 8))
    };
    let wait = Request { opcode: Opcode::Wait, lap: 1, ..Request::default() };
    let program = [wait, branch, enable(0, 4), request(Opcode::Noop, 0, span(argument, 2))];
    for (message, replies) in [(b"ok", 1), (b"no", 0)] {
        let mut card = Card::new(&program, 3, &[], &[span(argument, 2)]);
        card.run().unwrap();
        assert_eq!(card.pair.position(), 0, "it waits for the message");
        card.receive(&[message]).unwrap();
        assert_eq!(card.ram.sent.len(), replies);
    }
}

#[test]
fn a_sender_can_recycle_a_chain_for_ever() {
    let count = request(Opcode::FetchAdd, DATA, span(DATA + 8, 8));
    let program = [
        Request { opcode: Opcode::Wait, lap: 1, ..Request::default() },
        enable(0, 4),
        Request { operand: 1, signalled: true, ..count },
        enable(1, 2),
    ];
    let laps = [0, field(0, Field::Lap), field(1, Field::Lap), field(3, Field::Lap)];
    let mut card = Card::new(&program, 2, &[], &laps.map(|at| span(at, 2)));
    for lap in (0..70_000u32).map(|lap| lap as u16) {
        let values = [2, 2, 1, 1].map(|ahead| lap.wrapping_add(ahead).to_be_bytes());
        let (head, tail) = values.as_flattened().split_at(3);
        card.receive(&[head, tail]).unwrap();
    }
    assert_eq!((card.ram.word(DATA), card.pair.completions()), (70_000, 70_000));
}

#[test]
fn each_misuse_stops_the_queue_with_its_fault() {
    let guarded = |opcode, remote| Request {
        remote_key: READ_ONLY,
        operand: 1,
        ..request(opcode, remote, span(DATA + 8, 8))
    };
    for (bad, fault) in [
        (guarded(Opcode::Read, 799), Fault::Protection(READ_ONLY)),
        (guarded(Opcode::Read, 801), Fault::Protection(READ_ONLY)),
        (guarded(Opcode::Read, u64::MAX), Fault::Protection(READ_ONLY)),
        (guarded(Opcode::Write, 800), Fault::Protection(READ_ONLY)),
        (guarded(Opcode::FetchAdd, 800), Fault::Protection(READ_ONLY)),
        (request(Opcode::Read, 0, Span::default()), Fault::Protection(Key(0))),
        (request(Opcode::FetchAdd, DATA + 4, span(DATA, 8)), Fault::Misaligned),
        (request(Opcode::Recv, 0, span(DATA, 8)), Fault::BadRequest),
        (enable(1, 2), Fault::Overrun),
        (enable(0, 0), Fault::Overrun),
    ] {
        let mut card = Card::new(&[guarded(Opcode::Read, 800), bad, enable(0, 3)], 3, &[5], &[]);
        assert_eq!((card.run(), card.run(), card.pair.position()), (Err(fault), Err(fault), 1));
        assert_eq!([DATA, DATA + 8].map(|at| card.ram.word(at)), [5, 5]);
    }
}

#[test]
fn a_message_needs_a_posted_receive_with_room() {
    let card = || Card::new(&[Request::default()], 0, &[], &[span(DATA, 2)]);
    assert_eq!(card().receive(&[b"ab", b"c"]), Err(Fault::Length));
    let mut card = card();
    assert_eq!((card.receive(&[b"a"]), card.receive(&[b"a"])), (Ok(()), Err(Fault::NotReady)));
}
