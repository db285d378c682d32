//! The embedded stores and the checksums keep the contract.

use std::sync::atomic::Ordering::Relaxed;

use far_config::Bytes;
use far_store::checked::wrap;
use far_store::embedded::{in_file, in_memory};
use far_store::{Completion, Lane, Request, Slot, Store, SwapAddr};
use far_store_contract as contract;

fn pool() -> Box<dyn Store> {
    in_memory(Some(Bytes(8 << 20)), 1).unwrap()
}

#[test]
fn a_checked_store_keeps_the_contract() {
    contract::behaves_like_a_model(wrap(pool(), "mem:".into()).unwrap(), 0);
    contract::lines_behave_like_a_model(wrap(pool(), "mem:".into()).unwrap(), 0);
}

#[test]
fn exactly_the_damaged_stale_and_misplaced_pages_fail() {
    let inner = pool();
    let behind_its_back = inner.mapped_pages().unwrap();
    let mut raw = inner.channel(Lane::Background).unwrap();
    let mut channel = wrap(inner, "mem:".into()).unwrap().channel(Lane::Background).unwrap();
    let pages = Vec::from_iter((0..8).map(contract::page));
    let stores = (0..7).map(|at| Request::UnmappedStore(Slot(at), &pages[at as usize]));
    channel.execute(&Vec::from_iter(stores), &mut |_| panic!());
    channel.execute(&[Request::MappedStore(Slot(3), &pages[7])], &mut |_| panic!());

    let at = |slot| SwapAddr { slot: Slot(slot), frozen: false };
    behind_its_back.page(at(0), true).unwrap().0[511].fetch_xor(1 << 63, Relaxed);
    let (stale, misplaced) =
        (Request::MappedStore(Slot(3), &pages[3]), Request::MappedStore(Slot(6), &pages[5]));
    raw.execute(&[stale, misplaced], &mut |_| panic!());

    let (mut good, mut bad) = (Vec::new(), Vec::new());
    channel.execute(&Vec::from_iter((0..7).map(at).map(Request::Load)), &mut |it| match it {
        Completion::Loaded { first, pages: loaded } => {
            assert!(pages[first..].starts_with(loaded));
            good.extend(first..first + loaded.len());
        }
        Completion::Failed { index, .. } => bad.push(index),
    });
    assert_eq!((good, bad), (vec![1, 2, 4, 5], vec![0, 3, 6]));
}

#[test]
fn both_stores_keep_the_contract() {
    for seed in 0..10 {
        contract::behaves_like_a_model(in_memory(Some(Bytes(8 << 20)), 1).unwrap(), seed);
        contract::behaves_like_a_model(in_file(None, None, 1).unwrap(), seed);
    }
    let size = Some(Bytes::of_pages(100));
    contract::lines_behave_like_a_model(in_memory(size, 1).unwrap(), 0);
    contract::fills_up_and_recovers(in_memory(size, 1).unwrap(), 100);
    contract::fills_up_and_recovers(in_file(None, size, 1).unwrap(), 100);
}
