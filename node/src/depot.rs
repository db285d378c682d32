//! The node's part in one-sided mode: it opens its memory, stocks the shelf, and clears up.
//!
//! Free pages are either in the free queue, which CPUs change, or on the shelf, which the NIC
//! changes. While only one-sided clients are there, all lie on the shelf and the node does nothing.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use far_sys::addr::Page;
use far_sys::mapping::Mapping;
use libfar::store::connection::Limit;
use libfar::store::connection::refusal;
use libfar::store::odrp::{ClientId, PageAddr, Pool};
use libfar::store::one_sided::{Shelf, Tag, Verbs, Want};
use libfar::store::verbs::{Buffer, Device, Queue, Registration, Verb, Window};
use libfar::store::{SharedPage, StoreError};

use crate::client::Client;

const PATIENCE: Duration = Duration::from_secs(10);
/// How long one rebalancing may take, since a client's admission waits for it.
const A_WHILE: Duration = Duration::from_secs(1);

/// A queue pair connected to itself.
struct Loopback {
    queue: Queue,
    buffer: Buffer,
    device: Arc<Device>,
    shelf: Window,
}

fn connect_to_itself(device: &Arc<Device>, shelf: Window) -> io::Result<Queue> {
    let mut queue = Queue::new(device, true)?;
    queue.connect(queue.describe(vec![shelf]), PATIENCE).map(|()| queue)
}

impl Verbs for Loopback {
    fn buffer(&mut self) -> &mut [Page] {
        &mut self.buffer
    }

    fn run(&mut self, verbs: &[Verb]) -> Result<(), StoreError> {
        let limit = Limit::Silence(PATIENCE, Arc::default());
        // A queue pair that has failed once fails for ever.
        let done = self.queue.run(&self.buffer, verbs, &limit, None).or_else(|_| {
            self.queue = connect_to_itself(&self.device, self.shelf)?;
            self.queue.run(&self.buffer, verbs, &limit, None)
        });
        done.map_err(|error| StoreError::Failed(format!("cannot reach the shelf: {error}")))
    }
}

struct Hand {
    link: Loopback,
    shelf: Shelf,
}

/// Which kinds of client the node has.
#[derive(Clone, Copy)]
pub struct Demand {
    pub one_sided: bool,
    pub others: bool,
}

pub struct Depot {
    pub device: Arc<Device>,
    hand: Mutex<Hand>,
    shelf_region: Registration,
    pages_region: Registration,
    shelf_memory: Mapping<AtomicU64>,
}

impl Depot {
    pub fn new(device: Arc<Device>, pool: &Pool) -> io::Result<Self> {
        device.require_atomics()?;
        let shelf = Shelf::new(pool.geometry(), Tag::NODE);
        let shelf_memory = Mapping::private(shelf.words())?;
        let pages_region = Registration::of_words(&device, SharedPage::words(pool.frames()))?;
        let shelf_region = Registration::of_words(&device, &shelf_memory)?;
        let (window, buffer) = (shelf_region.window(), Buffer::private(&device, 2)?);
        let queue = connect_to_itself(&device, window)?;
        let link = Loopback { queue, buffer, device: device.clone(), shelf: window };
        Ok(Self {
            device,
            hand: Hand { link, shelf }.into(),
            shelf_region,
            pages_region,
            shelf_memory,
        })
    }

    /// Opens the first `slots` entries of a client's live table, for as long as a channel needs them.
    pub fn table(&self, client: &Client, pool: &Pool, slots: u32) -> io::Result<Arc<Registration>> {
        let mut known = client.table_region.lock().unwrap();
        if let Some(table) = known.upgrade() {
            return Ok(table);
        }
        let entries = pool.tables(client.id()).live.get(..slots as usize);
        let entries = entries.ok_or_else(|| refusal("its tables are not that long"))?;
        let table = Arc::new(Registration::of_words(&self.device, entries)?);
        *known = Arc::downgrade(&table);
        Ok(table)
    }

    /// What a client with this table may reach.
    pub fn windows(&self, table: &Registration) -> Vec<Window> {
        [&self.shelf_region, &self.pages_region, table].map(Registration::window).into()
    }

    /// How many pages are free, here and in the queue.
    pub fn free_pages(&self, pool: &Pool) -> usize {
        let hand = self.hand.lock().unwrap();
        hand.shelf.stock(&self.shelf_memory) + pool.free().pages().count()
    }

    /// Moves free pages to where the clients can get them: half each way if there are both kinds.
    pub fn rebalance(&self, pool: &Pool, demand: Demand) -> Result<(), StoreError> {
        let Hand { link, shelf } = &mut *self.hand.lock().unwrap();
        let (queue, mut next_lap) = (pool.free(), Instant::now());
        let queued = queue.estimate();
        if !demand.others && (queued == 0 || !demand.one_sided) {
            return Ok(());
        }
        let shelved = shelf.stock(&self.shelf_memory);
        let target = match demand {
            Demand { one_sided: false, .. } => 0,
            Demand { others: false, .. } => usize::MAX,
            _ if shelved.min(queued) * 3 >= shelved.max(queued) => shelved,
            _ => (shelved + queued) / 2,
        };
        let want = if target > shelved { Want::Room } else { Want::Pages };
        let (mut left, started) = (target.abs_diff(shelved), Instant::now());
        while left > 0 && started.elapsed() < A_WHILE {
            let Some(mut tray) = shelf.claim(link, want)? else { break };
            let (before, room) = (tray.pages.len(), tray.room());
            let taken = match want {
                Want::Pages => tray.pages.split_off(before.saturating_sub(left)),
                Want::Room => {
                    tray.pages.extend(
                        std::iter::from_fn(|| queue.pop(&mut next_lap)).take(room.min(left)),
                    );
                    Vec::new()
                }
            };
            let moved = tray.pages.len().abs_diff(before);
            shelf.rewrite(link, tray)?;
            taken.into_iter().for_each(|page| queue.push(page));
            left = if moved == 0 { 0 } else { left - moved };
        }
        Ok(())
    }

    /// Empties the trays that a dead client had claimed, and returns their pages.
    pub fn recover(&self, client: ClientId) -> Result<Vec<PageAddr>, StoreError> {
        let Hand { link, shelf } = &mut *self.hand.lock().unwrap();
        let mut pages = Vec::new();
        for mut tray in shelf.abandoned(&self.shelf_memory, client) {
            pages.append(&mut tray.pages);
            shelf.rewrite(link, tray)?;
        }
        Ok(pages)
    }
}
