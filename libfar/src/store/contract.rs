//! What every store must do, as checks that its tests can run.

use std::collections::BTreeMap;

use super::{Channel, Completion, Lane, Request, Slot, Store, StoreError, SwapAddr};
use crate::addr::Page;

/// A page that differs in every word from that of any other stamp.
pub fn page(stamp: u64) -> Page {
    let mut page = Page::ZERO;
    fastrand::Rng::with_seed(stamp).fill(&mut page.0);
    page
}

/// A process: its share of the store, and what it expects each slot to hold.
struct Client {
    store: Box<dyn Store>,
    channel: Box<dyn Channel>,
    model: BTreeMap<Slot, (u64, bool)>,
}

impl Client {
    fn new(store: Box<dyn Store>, model: BTreeMap<Slot, (u64, bool)>) -> Self {
        Self { channel: store.channel(Lane::Background).unwrap(), store, model }
    }

    fn execute(&mut self, batch: &[Request<'_>]) {
        self.channel.execute(batch, &mut |completion| match completion {
            Completion::Loaded { .. } => panic!("nothing was to be loaded"),
            Completion::Failed { error, .. } => panic!("{error}"),
        });
    }

    fn invalidate(&mut self, slots: impl Iterator<Item = Slot>) {
        let mapped = slots.filter_map(|slot| Some((slot, self.model.remove(&slot)?.1)));
        let batch: Vec<_> =
            mapped.map(|(slot, frozen)| Request::Invalidate(SwapAddr { slot, frozen })).collect();
        self.execute(&batch);
    }

    fn write(&mut self, slots: &[Slot], rng: &mut fastrand::Rng) {
        let is_frozen = |slot: &Slot| self.model.get(slot).is_some_and(|&(_, frozen)| frozen);
        self.invalidate(Vec::from_iter(slots.iter().copied().filter(is_frozen)).into_iter());
        let contents: Vec<_> = slots.iter().map(|_| rng.u64(..)).map(|s| (s, page(s))).collect();
        let batch: Vec<_> = std::iter::zip(slots, &contents)
            .map(|(&slot, (stamp, page))| match self.model.insert(slot, (*stamp, false)) {
                Some(_) => Request::MappedStore(slot, page),
                None => Request::UnmappedStore(slot, page),
            })
            .collect();
        self.execute(&batch);
    }

    /// Loads everything, with two batches in flight.
    fn verify(&mut self) {
        let (loads, stamps): (Vec<_>, Vec<_>) = (self.model.iter())
            .map(|(&slot, &(stamp, frozen))| {
                (Request::Load(SwapAddr { slot, frozen }), Some(stamp))
            })
            .unzip();
        let (mut stamps, half) = (stamps, loads.len() / 2);
        let batches = [(0, &loads[..half]), (half, &loads[half..])];
        batches.iter().for_each(|(_, batch)| self.channel.submit(batch));
        for (base, batch) in batches {
            self.channel.complete(batch, &mut |completion| match completion {
                Completion::Loaded { first, pages } => {
                    for (loaded, stamp) in pages.iter().zip(&mut stamps[base + first..]) {
                        assert!(*loaded == page(stamp.take().expect("reported twice")));
                    }
                }
                Completion::Failed { error, .. } => panic!("{error}"),
            });
        }
        assert!(stamps.iter().all(Option::is_none), "a load went unreported");
    }

    fn fork(&mut self) -> Self {
        let inheritance = self.store.snapshot().unwrap();
        self.model.values_mut().for_each(|(_, frozen)| *frozen = true);
        Self::new(self.store.inherit(inheritance).unwrap(), self.model.clone())
    }
}

/// Random stores, invalidates and forks read back as a model says. Needs room for 1200 pages.
pub fn behaves_like_a_model(store: Box<dyn Store>, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut clients = vec![Client::new(store, BTreeMap::new())];
    for _ in 0..60 {
        let (count, first) = (clients.len(), rng.u32(..150));
        let client = &mut clients[rng.usize(..count)];
        let slots = (first..first + rng.u32(1..150)).step_by(rng.usize(1..3)).map(Slot);
        match rng.u8(..10) {
            0 if count < 4 => {
                let child = client.fork();
                clients.push(child);
            }
            0..3 => client.invalidate(slots),
            3..8 => client.write(&Vec::from_iter(slots), &mut rng),
            _ => client.verify(),
        }
    }
    clients.iter_mut().for_each(Client::verify);
}

/// A store with room for `room` pages refuses more as full, and takes them after an invalidate.
pub fn fills_up_and_recovers(store: Box<dyn Store>, room: u32) {
    let mut parent = Client::new(store, BTreeMap::new());
    let mut child = parent.fork();
    let mut rng = fastrand::Rng::with_seed(0);
    parent.write(&Vec::from_iter((0..room).map(Slot)), &mut rng);
    let mut refused = 0;
    child.channel.execute(&[Request::UnmappedStore(Slot(0), &page(1))], &mut |completion| {
        assert!(matches!(completion, Completion::Failed { index: 0, error: StoreError::Full(_) }));
        refused += 1;
    });
    assert_eq!(refused, 1);
    parent.invalidate((0..2).map(Slot));
    child.write(&[Slot(0), Slot(1)], &mut rng);
    parent.verify();
    child.verify();
}
