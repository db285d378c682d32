//! Real verbs on Soft-RoCE. The one test that runs here starts the others in the guest.

mod kills;

use std::os::fd::BorrowedFd;
use std::process::Command;
use std::time::{Duration, Instant};

use far_config::{Bytes, Config, Key};
use far_node::{Node, Settings};
use far_store::connection::Limit;
use far_store::{Channel, Completion, Lane, Request, Slot, Store, SwapAddr};
use far_store_contract as contract;
use far_verbs::{Buffer, Counts, Device, QueuePair, Target, Verb};
use socket2::{SockAddr, SockAddrStorage, SockRef};

const ADDRESS: [u8; 4] = [192, 0, 2, 1];
const MODES: [&str; 2] = ["chain", "one-sided"];

#[test]
fn the_others_pass_in_the_guest() {
    let mut guest = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/guest"));
    guest.arg(std::env::current_exe().unwrap()).args([
        "--ignored",
        "--color=never",
        "--test-threads=1",
    ]);
    let output = guest.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && !text.contains(" 0 passed"), "{text}");
}

fn key() -> Option<Key> {
    Key::new(b"guest").ok()
}

fn start(pages: usize, grace: Duration) -> Node {
    let settings =
        Settings::new(vec!["rdma://192.0.2.1:0".parse().unwrap()], Bytes::of_pages(pages));
    Node::start(Settings { key: key(), allow_one_sided: true, grace, ..settings }).unwrap()
}

fn open(node: &Node, mode: &str) -> Box<dyn Store> {
    let url = format!("{}?mode={mode}", node.urls()[0]).parse().unwrap();
    far_remote::client::open(&url, &Config { key: key(), ..Config::default() }).unwrap()
}

fn await_no_clients(node: &Node) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !node.status().clients.is_empty() {
        assert!(Instant::now() < deadline, "{:?}", node.status());
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(node.status().pages_used, 0);
}

fn execute(channel: &mut dyn Channel, batch: impl Iterator<Item = Request<'static>>) {
    channel.execute(&Vec::from_iter(batch), &mut |completion| {
        if let Completion::Failed { error, .. } = completion {
            panic!("{error}");
        }
    });
}

#[test]
#[ignore = "runs in the guest"]
fn both_modes_keep_the_contract_side_by_side() {
    let node = start(4000, Settings::GRACE);
    std::thread::scope(|scope| {
        for (seed, store) in (0..).zip(MODES.map(|mode| [open(&node, mode), open(&node, mode)])) {
            let [pages, lines] = store;
            scope.spawn(move || {
                contract::behaves_like_a_model(pages, seed);
                contract::lines_behave_like_a_model(lines, seed);
            });
        }
    });
    await_no_clients(&node);
    let node = start(100, Settings::GRACE);
    for mode in MODES {
        contract::fills_up_and_recovers(open(&node, mode), 100);
        await_no_clients(&node);
    }
}

#[test]
#[ignore = "runs in the guest"]
fn a_one_sided_client_needs_few_verbs_and_no_request() {
    const PAGE: &far_sys::addr::Page = &far_sys::addr::Page([7; 4096]);
    let node = start(1024, Settings::GRACE);
    let store = open(&node, "one-sided");
    let mut channel = store.channel(Lane::Background).unwrap();
    let live = |slot| SwapAddr { slot, frozen: false };
    let mut cost = |slots: std::ops::Range<u32>, request: &dyn Fn(Slot) -> Request<'static>| {
        Counts::take();
        execute(&mut *channel, slots.map(Slot).map(request));
        let Counts { sends, reads, writes, atomics } = Counts::take();
        assert_eq!(sends, 0);
        [reads, writes, atomics]
    };
    // The first of each also reads the states of 256 segments.
    assert_eq!(cost(0..1, &|slot| Request::UnmappedStore(slot, PAGE)), [2, 3, 2]);
    assert_eq!(cost(1..64, &|slot| Request::UnmappedStore(slot, PAGE)), [1, 3, 2]);
    assert_eq!(cost(5..6, &|slot| Request::Load(live(slot))), [1, 0, 0]);
    assert_eq!(cost(1..64, &|slot| Request::Load(live(slot))), [1, 0, 0]);
    assert_eq!(cost(5..6, &|slot| Request::MappedStore(slot, PAGE)), [0, 1, 0]);
    assert_eq!(cost(0..1, &|slot| Request::Invalidate(live(slot))), [2, 2, 2]);
    assert_eq!(cost(1..60, &|slot| Request::Invalidate(live(slot))), [1, 2, 2]);
    let status = node.status();
    assert_eq!((status.pages_used, status.clients[0].pages_used), (4, 4));
    assert_eq!(status.requests.values().sum::<u64>(), 0);

    // The control: the same counters do see a client in chain mode.
    let store = open(&node, "chain");
    Counts::take();
    execute(
        &mut *store.channel(Lane::Demand).unwrap(),
        [Request::UnmappedStore(Slot(0), PAGE)].into_iter(),
    );
    assert_eq!((Counts::take().sends, node.status().requests["unmapped_store"]), (1, 1));
}

/// Resets a connection, as a firewall would, if `descriptor` is its end at `port`. An orderly
/// shutdown would tell the node that the client has exited.
fn cut(descriptor: i32, port: u16) {
    // SAFETY: at worst the number is closed or reused meanwhile, and another connection is cut.
    let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
    let socket = SockRef::from(&descriptor);
    // SAFETY: the address is all zeros, which is `AF_UNSPEC`, and fits its storage.
    let nowhere = unsafe { SockAddr::new(SockAddrStorage::zeroed(), 16) };
    let local = socket.local_addr().ok().and_then(|address| address.as_socket());
    if socket.peer_addr().is_ok() && local.is_some_and(|address| address.port() == port) {
        let _ = socket.connect(&nowhere);
    }
}

#[test]
#[ignore = "runs in the guest"]
fn queue_pairs_are_replaced_when_they_break() {
    // A goodbye can be cut too, and that client's pages then stay for the grace period.
    let node = start(20_000, Duration::from_secs(60));
    let port = node.urls()[0].to_string().rsplit(':').next().unwrap().parse().unwrap();
    for mode in MODES {
        std::thread::scope(|scope| {
            let cutter = scope.spawn(|| {
                for _ in 0..8 {
                    std::thread::sleep(Duration::from_millis(400));
                    (3..200).for_each(|descriptor| cut(descriptor, port));
                }
            });
            for seed in (0..).take_while(|_| !cutter.is_finished()) {
                contract::behaves_like_a_model(open(&node, mode), seed);
            }
        });
    }
}

#[test]
#[ignore = "runs in the guest"]
fn only_an_exposed_queue_takes_writes_and_a_dropped_one_exhausts_the_retries() {
    let device = Device::open(ADDRESS.into(), &Default::default()).unwrap();
    let (local, remote) =
        (Buffer::private(&device, 1).unwrap(), Buffer::writable(&device, 1).unwrap());
    let write = |exposed, dropped: bool| {
        let [mut near, mut distant] =
            [false, exposed].map(|it| QueuePair::new(&device, it).unwrap());
        near.connect(distant.describe(vec![remote.registration.window()]), Duration::from_secs(1))
            .unwrap();
        distant.connect(near.describe(Vec::new()), Duration::from_secs(1)).unwrap();
        let _distant = (!dropped).then_some(distant);
        let limit = Limit::Until(Instant::now() + Duration::from_secs(30));
        near.run(&local, &[Verb::Write(0..8, Target { window: 0, offset: 0 })], &limit, None)
    };
    write(true, false).unwrap();
    assert!(write(false, false).unwrap_err().to_string().contains("remote"));
    let unanswered = write(true, true).unwrap_err().to_string();
    assert!(unanswered.contains("retries were exhausted; check"), "{unanswered}");
}
