//! A one-sided client that stops for good after each possible number of verbs.

use std::net::SocketAddr;
use std::sync::Arc;

use far_config::NodeUrl;
use far_remote::one_sided::{FreeList, Mover, Tag, Translations, Verbs};
use far_remote::wire::{Answer, Attach, Identity, Intent, Mode, RdmaOffer, RdmaUse, handshake};
use far_store::StoreError;
use far_store::connection::Connection;
use far_sys::addr::Page;

use super::*;

const PAGES: u32 = 70;

struct Killable {
    queue: QueuePair,
    buffer: Buffer,
    verbs_left: usize,
    _connections: [Connection; 2],
}

impl Verbs for Killable {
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

fn killable(node: &Node, device: &Arc<Device>, verbs_left: usize) -> Mover<Killable> {
    let NodeUrl::Rdma(place, _) = &node.urls()[0] else { unreachable!() };
    let connect = |intent| {
        let connection =
            Connection::to(&SocketAddr::from((ADDRESS, place.port)).into(), Limit::None).unwrap();
        let answer = handshake::introduce(&connection, key().as_ref(), &intent).unwrap();
        (connection, answer)
    };
    let identity = Identity { program: "killable".into(), pid: 1, mode: Mode::RdmaOneSided };
    let (control, Answer::Client(terms)) = connect(Intent::Open(identity)) else { panic!() };
    let (mut queue, timeout) = (QueuePair::new(device, false).unwrap(), Duration::from_secs(10));
    let offer = RdmaOffer {
        peer: queue.describe(Vec::new()),
        purpose: RdmaUse::OneSided { slots: 512 },
        timeout,
    };
    let attach = Attach { rdma: Some(offer), ..Attach::new(terms.ticket, 1, 0) };
    let (oob, Answer::Attached(Some(peer))) = connect(Intent::Attach(attach)) else { panic!() };
    queue.connect(peer, timeout).unwrap();
    Mover {
        link: Killable {
            queue,
            buffer: Buffer::private(device, 8).unwrap(),
            verbs_left,
            _connections: [control, oob],
        },
        free_list: FreeList::new(terms.geometry, Tag::new(terms.ticket.client, 1)),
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
        let (mut client, mut killed) = (killable(&node, &device, verbs), false);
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
