//! One client: which connections speak for it, and the locks that keep them apart.

use std::collections::{BTreeMap, VecDeque};
use std::net::Shutdown;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Weak};
use std::time::Duration;

use libfar::store::connection::Connection;
use libfar::store::odrp::{ClientId, Ledger};
use libfar::store::verbs::Registration;
use libfar::store::wire::{ClientStatus, Identity, Mode, Ticket};

/// The seat of the control connection. Channels have the others.
pub const CONTROL: u32 = 0;
const MAX_SEATS: usize = 256;
const SLOT_LOCKS: usize = 64;

/// What a channel needs to go on where its last connection broke off.
#[derive(Default)]
pub struct History {
    /// The number of the first frame that has not been carried out.
    pub next_frame: u32,
    /// The replies to the frames just before it. Those to loads are left empty.
    pub replies: VecDeque<Vec<u8>>,
}

/// The place of one connection. A newcomer ends the connection before it and waits for that
/// thread to leave, so a request delayed on an old connection never overtakes its own repeat.
#[derive(Default)]
struct Seat {
    occupant: Option<Arc<Connection>>,
    history: History,
}

#[derive(Default)]
struct Seats {
    all: BTreeMap<u32, Seat>,
    /// Counts the control connections that have asked for their seat.
    resumptions: u64,
    /// Its parent says that it will not be back.
    dead: bool,
    closed: bool,
}

impl Seats {
    fn is_taken(&self, number: u32) -> bool {
        self.all.get(&number).is_some_and(|seat| seat.occupant.is_some())
    }
}

impl Seat {
    /// Returns whether there was anyone to evict.
    fn evict(&self) -> bool {
        self.occupant
            .as_ref()
            .map(|connection| connection.socket().shutdown(Shutdown::Both))
            .is_some()
    }
}

pub struct Client {
    pub ticket: Ticket,
    pub identity: Mutex<Identity>,
    pub peer: String,
    /// The table as a one-sided client's channels share it.
    pub table_region: Mutex<Weak<Registration>>,
    seats: Mutex<Seats>,
    changed: Condvar,
    /// A client could otherwise free a page on one connection while it reads or writes the page on
    /// another, and so reach the next owner's bytes. Each is held for one chain.
    slot_locks: [Mutex<()>; SLOT_LOCKS],
}

/// A connection's hold on its seat. While there is one, the client's pages are not taken back.
pub struct Seated {
    pub client: Arc<Client>,
    pub history: History,
    number: u32,
    /// For a control connection, which one it is.
    resumption: u64,
}

impl Client {
    pub fn new(ticket: Ticket, identity: Identity, peer: String) -> Self {
        let (table_region, seats, changed) = Default::default();
        let slot_locks = [const { Mutex::new(()) }; SLOT_LOCKS];
        Self { ticket, identity: identity.into(), peer, table_region, seats, changed, slot_locks }
    }

    /// What a client that comes too late is told.
    pub fn gone() -> String {
        "it no longer has our pages: it was restarted, or we were cut off for longer than its --grace".into()
    }

    pub fn id(&self) -> ClientId {
        self.ticket.client
    }

    pub fn is_one_sided(&self) -> bool {
        self.identity.lock().unwrap().mode == Mode::RdmaOneSided
    }

    /// `index` is a slot, or the address of either of its table entries in words.
    pub fn lock_slot(&self, index: u64) -> MutexGuard<'_, ()> {
        self.slot_locks[index as usize % SLOT_LOCKS].lock().unwrap()
    }

    pub fn lock_all_slots(&self) -> [MutexGuard<'_, ()>; SLOT_LOCKS] {
        self.slot_locks.each_ref().map(|lock| lock.lock().unwrap())
    }

    pub fn seat(
        self: &Arc<Self>,
        number: u32,
        connection: &Arc<Connection>,
    ) -> Result<Seated, String> {
        let mut seats = self.seats.lock().unwrap();
        while seats.all.get(&number).is_some_and(Seat::evict) {
            seats = self.changed.wait(seats).unwrap();
        }
        if seats.closed {
            return Err(Self::gone());
        }
        if seats.all.len() >= MAX_SEATS && !seats.all.contains_key(&number) {
            let vacant = seats.all.keys().copied().find(|&old| !seats.is_taken(old));
            seats.all.remove(&vacant.ok_or(format!("a client may have {MAX_SEATS} connections"))?);
        }
        seats.resumptions += u64::from(number == CONTROL);
        self.changed.notify_all();
        let seat = seats.all.entry(number).or_default();
        seat.occupant = Some(connection.clone());
        let history = std::mem::take(&mut seat.history);
        Ok(Seated { client: self.clone(), history, number, resumption: seats.resumptions })
    }

    /// Cuts its grace period short.
    pub fn pronounce_dead(&self) {
        self.seats.lock().unwrap().dead = true;
        self.changed.notify_all();
    }

    pub fn status(&self, ledger: &Ledger) -> ClientStatus {
        let Identity { program, pid, mode } = self.identity.lock().unwrap().clone();
        let connected = self.seats.lock().unwrap().is_taken(CONTROL);
        let (id, peer) = (self.id().0, self.peer.clone());
        ClientStatus {
            id,
            program,
            pid,
            peer,
            mode,
            connected,
            pages_used: ledger.census(self.id()),
        }
    }
}

impl Seated {
    /// Gives up the control seat. Unless another connection takes it within `grace`, ends all the
    /// client's connections, waits for their threads to leave, and returns true.
    pub fn close_unless_resumed(self, grace: Duration) -> bool {
        let (client, ours) = (self.client.clone(), self.resumption);
        drop(self);
        let may_return = |seats: &mut Seats| seats.resumptions == ours && !seats.dead;
        let seats = client.seats.lock().unwrap();
        let (mut seats, _) = client.changed.wait_timeout_while(seats, grace, may_return).unwrap();
        if seats.resumptions != ours {
            return false;
        }
        seats.closed = true;
        while seats.all.values().filter(|seat| seat.evict()).count() > 0 {
            seats = client.changed.wait(seats).unwrap();
        }
        true
    }
}

impl Drop for Seated {
    fn drop(&mut self) {
        let seat = Seat { occupant: None, history: std::mem::take(&mut self.history) };
        self.client.seats.lock().unwrap().all.insert(self.number, seat);
        self.client.changed.notify_all();
    }
}
