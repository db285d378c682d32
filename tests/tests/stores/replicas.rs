//! Several nodes, and two copies of each page.

use std::thread::sleep;
use std::time::Duration;

use far_config::Config;
use far_store::lines::{Atomic, LineOp, LineReply, LineRequest};
use far_store::{Lane, Request, Slot, Store, SwapAddr};
use far_store_contract as contract;
use far_tests::{Cases, eventually, program};
use libfar::store;
use nix::sys::signal::Signal;

use crate::rig::*;

fn stores(nodes: &[Node]) -> String {
    nodes.iter().map(|node| format!("--store {} ", node.tcp)).collect()
}

fn open(urls: &[&str], replicas: &str) -> Box<dyn Store> {
    let variables = [
        ("FAR_STORE", &*urls.join(",")),
        ("FAR_REPLICAS", replicas),
        ("FAR_KEY", KEY),
        ("FAR_TIMEOUT", "2"),
    ]
    .map(|(name, value)| (name.into(), value.into()));
    store::open(&Config::from_variables(variables).unwrap()).unwrap()
}

#[test]
fn a_group_keeps_the_contract() {
    let nodes = ["--size 8M", "--size 8M", "--size 100K"].map(Node::start);
    for (seed, replicas) in (0..).zip(["1", "2", "1", "2"]) {
        let open = || open(&[&nodes[2].tcp, &nodes[1].shm, &nodes[0].tcp], replicas);
        contract::behaves_like_a_model(open(), seed);
        contract::lines_behave_like_a_model(open(), seed);
    }
    nodes.iter().for_each(Node::await_emptiness);
    contract::fills_up_and_recovers(open(&["mem:?size=160K", "mem:?size=240K"], "1"), 100);
    contract::fills_up_and_recovers(open(&["mem:?size=400K", "mem:?size=800K"], "2"), 100);
}

#[test]
fn a_dead_shm_node_spoils_neither_a_fork_nor_the_pages_in_its_pool() {
    let (node, page) = (Node::start("--size 8M --grace 100ms"), contract::page(1));
    let store = open(&[&node.shm, "mem:"], "1");
    let mut channel = store.channel(Lane::Background).unwrap();
    let stores = [0, 1].map(|slot| Request::UnmappedStore(Slot(slot), &page));
    channel.execute(&stores, &mut |_| panic!());
    let _child = store.snapshot().unwrap();
    drop(node);

    let _second_child = store.snapshot().unwrap();
    let [first, second] = [0, 1].map(|slot| SwapAddr { slot: Slot(slot), frozen: true });
    channel.execute(&[Request::Invalidate(first)], &mut |_| ());
    let mut intact = false;
    channel.execute(&[Request::Load(second)], &mut |completion| {
        intact = matches!(completion, far_store::Completion::Loaded { pages, .. } if pages[0] == page);
    });
    assert!(intact);
}

#[test]
fn a_rebuild_reports_pages_that_have_no_copy_left() {
    let nodes = ["--size 16M --grace 100ms"; 4].map(Node::start);
    let job = job(&format!("{} --replicas 2 --timeout 1s", stores(&nodes)));
    let outcome = job.run_while(program("keeper.c"), &["16", "idle"], |running| {
        running.await_output("filled");
        nodes[..2].iter().for_each(|node| node.process.signal(Signal::SIGKILL));
        running.await_output("could not be given 2 copies");
        running.signal(Signal::SIGUSR1);
    });
    assert_sigbus(&outcome, &[&nodes[0].tcp, &nodes[1].tcp]);
}

#[test]
fn pages_are_striped_and_a_full_nodes_share_goes_to_the_others() {
    let nodes = ["--size 1M", "--size 8M", "--size 8M"].map(Node::start);
    let outcome = keep(job(&stores(&nodes)), "idle", |_| {
        let used = nodes.each_ref().map(Node::pages_used);
        assert!(used[0] == 256 && used[1].min(used[2]) >= 1024, "{used:?}");
    });
    assert_eq!(outcome.paged().stderr, "");
}

#[test]
fn forks_work_with_replicas() {
    let nodes = [(); 3].map(|()| Node::start("--size 256M --grace 200ms"));
    Cases::of("processes.c").pass_under(|| job(&format!("{} --replicas 2", stores(&nodes))));
    nodes.iter().for_each(Node::await_emptiness);
}

/// Kills, freezes or cuts off one of three nodes, at a moment that the seed chooses.
fn survive(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let nodes = [(); 3].map(|()| Node::on_own_host("--size 64M --grace 1s"));
    let (victim, manner) = (&nodes[rng.usize(..3)], ["busy", "forking"][rng.usize(..2)]);
    let job = job(&format!("{} --replicas 2 --timeout 1s", stores(&nodes)));
    let outcome = job.run_while(program("keeper.c"), &["16", manner], |job| {
        eventually("a client", || {
            (victim.status()["clients"][0]["program"] == "keeper").then_some(())
        });
        sleep(Duration::from_millis(rng.u64(..300)));
        match seed % 3 {
            0 => victim.process.signal(Signal::SIGKILL),
            1 => victim.process.signal(Signal::SIGSTOP),
            _ => victim.plug(false),
        }
        job.await_output("going on with the other copies");
        job.await_output("filled");
        // It may come back with what it had, which is out of date by then.
        match seed % 6 {
            1 => victim.process.signal(Signal::SIGCONT),
            2 => victim.plug(true),
            _ => {}
        }
        sleep(Duration::from_millis(rng.u64(..200)));
        job.signal(Signal::SIGUSR1);
    });
    let stderr = outcome.paged().stderr;
    // A child that is alive at the time finds out for itself.
    let told = stderr.matches(&format!("lost the node {}", victim.tcp)).count();
    assert!(told == 1 || told == 2 && manner == "forking", "seed {seed}: {stderr}");
}

/// `SEEDS=0..100` runs more.
#[test]
fn losing_one_node_of_three_loses_nothing() {
    for_each_seed("0..6", 2, survive);
}

#[test]
fn an_idle_job_restores_its_copies_and_so_survives_a_second_loss() {
    let nodes = [(); 3].map(|()| Node::start("--size 32M"));
    let job = job(&format!("{} --replicas 2 --timeout 1s", stores(&nodes)));
    let outcome = job.run_while(program("keeper.c"), &["16", "idle"], |job| {
        job.await_output("filled");
        nodes[0].process.signal(Signal::SIGSTOP);
        job.await_output("has 2 copies again");
        assert_eq!(nodes[1].pages_used(), nodes[2].pages_used());
        nodes[1].process.signal(Signal::SIGKILL);
        job.signal(Signal::SIGUSR1);
    });
    outcome.paged();
}

#[test]
fn with_too_few_nodes_left_pages_stay_local() {
    let nodes = [(); 2].map(|()| Node::start("--size 32M"));
    let job = job(&format!("{} --replicas 2 --timeout 1s", stores(&nodes)));
    let outcome = job.run_while(program("keeper.c"), &["16", "busy"], |job| {
        job.await_output("filled");
        nodes[0].process.signal(Signal::SIGKILL);
        job.await_output("pages stay in RAM");
        job.signal(Signal::SIGUSR1);
    });
    outcome.paged();
}

#[test]
fn a_damaged_page_is_repaired_from_its_replica() {
    let nodes = [(); 2].map(|()| Node::start("--size 32M"));
    let proxy = Proxy::to(&nodes[0].tcp);
    proxy.flip_a_bit(Direction::ToServer);
    let flags = format!("--store {} --store {} --replicas 2", proxy.url, nodes[1].tcp);
    let stderr = keep(job(&flags), "idle", |_| ()).paged().stderr;
    assert!(stderr.contains(&proxy.url) && stderr.contains("repairing it"), "{stderr}");
    assert!(nodes[0].status()["requests"]["invalidate"].as_u64() >= Some(1));
}

#[test]
fn a_line_write_reaches_both_copies() {
    for victim in 0..2 {
        let nodes = [(); 2].map(|()| Node::start("--size 1M --grace 100ms"));
        let store = open(&[&nodes[0].tcp, &nodes[1].tcp], "2");
        let mut channel = store.channel(Lane::Background).unwrap();
        channel.execute(
            &[Request::UnmappedStore(Slot(0), &far_sys::addr::Page::ZERO)],
            &mut |_| panic!(),
        );
        let at = SwapAddr { slot: Slot(0), frozen: false };
        let add = [LineRequest { at, offset: 8, op: LineOp::Atomic(Atomic::Add(1)) }];
        for count in 0..10 {
            if count == 5 {
                nodes[victim].process.signal(Signal::SIGKILL);
            }
            channel.submit_lines(&add);
            channel.complete_lines(&add, &mut |_, reply| {
                assert_eq!(reply.unwrap(), LineReply::Old(count))
            });
        }
    }
}
