//! Clients that keep the rules.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use far_store::{Completion, Lane, Request, Slot, StoreError};
use far_store_contract as contract;
use far_sys::addr::Page;

use super::*;

#[test]
fn eight_clients_at_once_keep_the_contract_and_leave_nothing() {
    let fixture = Fixture::new(8 * 1200, |_| ());
    std::thread::scope(|scope| {
        for (seed, url) in (0..8).zip(fixture.node.urls().into_iter().cycle()) {
            scope.spawn(move || {
                (0..3)
                    .for_each(|round| contract::behaves_like_a_model(open(&url), seed * 3 + round));
                contract::lines_behave_like_a_model(open(&url), seed);
            });
        }
    });
    fixture.await_emptiness();
}

#[test]
fn a_full_node_refuses_and_recovers() {
    let fixture = Fixture::new(100, |_| ());
    for url in fixture.node.urls() {
        contract::fills_up_and_recovers(open(&url), 100);
        fixture.await_emptiness();
    }
}

/// Returns how many of `slots` the store refused as full.
fn store(store: &dyn Store, slots: std::ops::Range<u32>) -> usize {
    let batch = Vec::from_iter(slots.map(|slot| Request::UnmappedStore(Slot(slot), &Page::ZERO)));
    let mut refused = 0;
    store.channel(Lane::Background).unwrap().execute(&batch, &mut |completion| {
        assert!(matches!(completion, Completion::Failed { error: StoreError::Full(_), .. }));
        refused += 1;
    });
    refused
}

#[test]
fn a_quota_binds_each_client_and_its_forks() {
    let fixture = Fixture::new(100, |settings| settings.quota = Some(Bytes::of_pages(30)));
    let clients = Vec::from_iter(fixture.node.urls().iter().map(open));
    for client in &clients {
        assert_eq!(store(&**client, 0..40), 10);
        let child = client.inherit(client.snapshot().unwrap()).unwrap();
        assert_eq!(store(&*child, 40..41), 1);
    }
    let status = fixture.node.status();
    assert_eq!((status.pages_used, status.clients[0].pages_used), (60, 30));
}

#[test]
fn a_snapshot_that_no_child_takes_up_is_freed() {
    let fixture = Fixture::new(100, |_| ());
    for url in fixture.node.urls() {
        let client = open(&url);
        store(&*client, 0..50);
        drop((client.snapshot().unwrap(), client));
        fixture.await_emptiness();
    }
}

#[test]
fn an_shm_client_costs_the_node_no_request_and_is_guarded_by_its_socket() {
    let fixture = Fixture::new(100, |_| ());
    let url @ NodeUrl::Shm(path) = &fixture.node.urls()[0] else { unreachable!() };
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let client = open(url);
    store(&*client, 0..50);
    let status = fixture.node.status();
    assert_eq!((status.pages_used, status.requests.values().sum()), (50, 0));
}

#[test]
fn metrics_show_what_a_client_did() {
    let fixture = Fixture::new(100, |settings| settings.metrics = "127.0.0.1:0".parse().ok());
    let client = open(&fixture.tcp());
    store(&*client, 0..7);
    let get = |path: &str| {
        let (mut stream, mut page) =
            (TcpStream::connect(fixture.node.metrics_address().unwrap()).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
        stream.read_to_string(&mut page).map(|_| page).unwrap()
    };
    let page = get("/metrics");
    for line in ["far_node_pages_used 7", "far_node_requests_total{kind=\"unmapped_store\"} 7"] {
        assert!(page.lines().any(|found| found == line), "{page}");
    }
    assert!(get("/other").starts_with("HTTP/1.1 404"));
}
