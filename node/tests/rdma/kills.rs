//! A one-sided client that stops for good after each possible number of verbs.

use std::net::SocketAddr;
use std::sync::Arc;

use far_sys::addr::Page;
use libfar::config::NodeUrl;
use libfar::store::StoreError;
use libfar::store::connection::Connection;
use libfar::store::one_sided::{Mover, Shelf, Tag, Translations, Verbs};
use libfar::store::wire::{Answer, Attach, Identity, Intent, Mode, RdmaOffer, RdmaUse, handshake};

use super::*;

const PAGES: u32 = 70;

struct Mortal {
    queue: Queue,
    buffer: Buffer,
    verbs_left: usize,
    _connections: [Connection; 2],
}

impl Verbs for Mortal {
    fn buffer(&mut self) -> &mut [Page] {
        &mut self.buffer
    }

    fn run(&mut self, verbs: &[Verb]) -> Result<(), StoreError> {
        let posted = &verbs[..verbs.len().min(self.verbs_left)];
        self.verbs_left -= posted.len();
        self.queue.run(&self.buffer, posted, &Limit::None, None).unwrap();
        if posted.len() == verbs.len() { Ok(()) } else { Err(StoreError::Lost("killed".into())) }
    }
}

fn mortal(node: &Node, device: &Arc<Device>, verbs_left: usize) -> Mover<Mortal> {
    let NodeUrl::Rdma(place, _) = &node.urls()[0] else { unreachable!() };
    let connect = |intent| {
        let connection =
            Connection::to(&SocketAddr::from((ADDRESS, place.port)).into(), Limit::None).unwrap();
        let answer = handshake::introduce(&connection, key().as_ref(), &intent).unwrap();
        (connection, answer)
    };
    let identity = Identity { program: "mortal".into(), pid: 1, mode: Mode::RdmaOneSided };
    let (control, Answer::Client(terms)) = connect(Intent::Open(identity)) else { panic!() };
    let (mut queue, patience) = (Queue::new(device, false).unwrap(), Duration::from_secs(10));
    let offer = RdmaOffer {
        peer: queue.describe(Vec::new()),
        purpose: RdmaUse::OneSided { slots: 512 },
        patience,
    };
    let attach = Attach { rdma: Some(offer), ..Attach::new(terms.ticket, 1, 0) };
    let (lifeline, Answer::Attached(Some(peer))) = connect(Intent::Attach(attach)) else {
        panic!()
    };
    queue.connect(peer, patience).unwrap();
    Mover {
        link: Mortal {
            queue,
            buffer: Buffer::private(device, 8).unwrap(),
            verbs_left,
            _connections: [control, lifeline],
        },
        shelf: Shelf::new(terms.geometry, Tag::new(terms.ticket.client, 1)),
        translations: Arc::new(Translations::new(512, u64::MAX).unwrap()),
        refused: Box::new(|refusal| StoreError::Failed(refusal.to_string())),
    }
}

#[test]
#[ignore = "runs in the guest"]
fn a_kill_between_any_two_verbs_leaks_and_corrupts_nothing() {
    let node = start(PAGES as usize, Duration::ZERO);
    let device = Device::open(ADDRESS.into(), &Default::default()).unwrap();
    // Scattered slots, so that the table takes several WRITEs.
    let stores = [0, 1, 5, 9].map(|slot| Request::UnmappedStore(Slot(slot), &Page::ZERO));
    let invalidates =
        [0, 5, 9].map(|slot| Request::Invalidate(SwapAddr { slot: Slot(slot), frozen: false }));
    let work = [&stores[..], &invalidates].concat();
    for verbs in 0.. {
        let (mut client, mut killed) = (mortal(&node, &device, verbs), false);
        client.execute(&work, &mut |_| killed = true);
        drop(client);
        await_no_clients(&node);
        // No page is missing, and none is there twice.
        contract::fills_up_and_recovers(open(&node, "one-sided"), PAGES);
        await_no_clients(&node);
        if !killed {
            return assert!(verbs > 15);
        }
    }
}
