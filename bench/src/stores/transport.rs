//! A node over loopback TCP against bare sockets, and what a page costs the node's CPU.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use anyhow::Result;
use far_config::{Config, NodeUrl};
use far_remote::client;
use far_remote::odrp::{Chain, Engine};
use far_store::{Channel, Completion, Lane, Request, Slot, SwapAddr};
use far_sys::addr::{PAGE_SIZE, Page};

use crate::node::Node;
use crate::report::median;

const PAGES: usize = 1 << 16;
const BATCH: usize = 512;
const ROUND_TRIPS: usize = 5000;
const ROUNDS: usize = 9;

/// Microseconds for each of `count` things that `work` does.
fn time(count: usize, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64() * 1e6 / count as f64)
}

fn socket_pair() -> Result<[TcpStream; 2]> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let pair = [TcpStream::connect(listener.local_addr()?)?, listener.accept()?.0];
    pair.iter().try_for_each(|end| end.set_nodelay(true))?;
    Ok(pair)
}

fn read_all(stream: &mut TcpStream, mut buffer: &mut [u8]) -> std::io::Result<()> {
    while !buffer.is_empty() {
        match stream.read(buffer) {
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::yield_now(),
            bytes => buffer = &mut buffer[bytes?..],
        }
    }
    Ok(())
}

fn bare_ping_pong(polling: bool) -> Result<f64> {
    let [mut near, mut distant] = socket_pair()?;
    [&near, &distant].iter().try_for_each(|end| end.set_nonblocking(polling))?;
    std::thread::spawn(move || {
        while read_all(&mut distant, &mut [0; 8])
            .and_then(|()| distant.write_all(&[1; PAGE_SIZE]))
            .is_ok()
        {}
    });
    let mut page = [0; PAGE_SIZE];
    let mut once = |_| near.write_all(&[0; 8]).and_then(|()| read_all(&mut near, &mut page));
    time(ROUND_TRIPS, || Ok((0..ROUND_TRIPS).try_for_each(&mut once)?))
}

/// Sends `source` over and over, 256 KiB at a time.
fn bare_stream(source: &[Page]) -> Result<f64> {
    let [mut near, mut distant] = socket_pair()?;
    let (chunks, mut buffer) =
        (source.chunks(64).cycle().take(PAGES / 64), vec![0; 64 * PAGE_SIZE]);
    std::thread::scope(|scope| {
        scope.spawn(move || chunks.map(Page::bytes).try_for_each(|chunk| distant.write_all(chunk)));
        time(PAGES, || Ok((0..PAGES / 64).try_for_each(|_| near.read_exact(&mut buffer))?))
    })
}

/// Runs a request for every page, with as many batches in flight as the pager has.
fn stream<'a>(channel: &mut dyn Channel, chain: Chain, source: &'a [Page]) -> Result<f64> {
    let request = |(slot, page): (Slot, &'a Page)| match chain {
        Chain::Load => Request::Load(SwapAddr { slot, frozen: false }),
        Chain::MappedStore => Request::MappedStore(slot, page),
        Chain::UnmappedStore => Request::UnmappedStore(slot, page),
        Chain::Invalidate => Request::Invalidate(SwapAddr { slot, frozen: false }),
    };
    let requests = Vec::from_iter((0..).map(Slot).zip(source).map(request));
    let (batches, ahead) =
        (Vec::from_iter(requests.chunks(BATCH)), usize::from(chain == Chain::Load));
    time(PAGES, || {
        batches[..ahead].iter().for_each(|batch| channel.submit(batch));
        for (at, batch) in batches.iter().enumerate() {
            batches.get(at + ahead).inspect(|next| channel.submit(next));
            channel.complete(batch, &mut |completion| verify(completion, batch));
        }
        Ok(())
    })
}

fn verify(completion: Completion<'_>, batch: &[Request<'_>]) {
    match completion {
        Completion::Loaded { first, pages } => {
            assert!(
                pages
                    .iter()
                    .zip(&batch[first..])
                    .all(|(page, load)| page.0[0] == load.slot().0 as u8)
            );
        }
        Completion::Failed { error, .. } => panic!("{error}"),
    }
}

fn demand_loads(channel: &mut dyn Channel) -> Result<f64> {
    time(ROUND_TRIPS, || {
        for slot in (0..ROUND_TRIPS).map(|_| Slot(fastrand::u32(..PAGES as u32))) {
            let load = [Request::Load(SwapAddr { slot, frozen: false })];
            channel.execute(&load, &mut |completion| verify(completion, &load));
        }
        Ok(())
    })
}

/// In microseconds a page.
#[derive(Default)]
struct Round {
    demand: f64,
    streams: [f64; 4],
    node_cpu: [f64; 4],
}

fn round(node: &Node, url: &NodeUrl, source: &[Page]) -> Result<Round> {
    let (store, mut round) = (client::open(url, &Config::default())?, Round::default());
    let mut channel = store.channel(Lane::Background)?;
    for chain in [Chain::UnmappedStore, Chain::MappedStore, Chain::Load, Chain::Invalidate] {
        if chain == Chain::Invalidate {
            round.demand = demand_loads(&mut *store.channel(Lane::Demand)?)?;
        }
        let before = node.status()?.cpu_seconds;
        round.streams[chain as usize] = stream(&mut *channel, chain, source)?;
        round.node_cpu[chain as usize] = (node.status()?.cpu_seconds - before) * 1e6 / PAGES as f64;
    }
    Ok(round)
}

pub fn main() -> Result<()> {
    let node = Node::start("256M")?;
    let source = Vec::from_iter((0..PAGES).map(|slot| Page([slot as u8; PAGE_SIZE])));
    let (mut tcp, mut shm, mut bare) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        bare.push([
            bare_ping_pong(false)?,
            bare_ping_pong(true)?,
            bare_stream(&source)?,
            bare_stream(&source[..64])?,
        ]);
        tcp.push(round(&node, &node.tcp, &source)?);
        shm.push(round(&node, &node.shm, &source)?);
    }
    let of = |rounds: &[Round], figure: &dyn Fn(&Round) -> f64| median(rounds.iter().map(figure));
    let [sleeping, polling, cold, cached] =
        [0, 1, 2, 3].map(|at| median(bare.iter().map(|it| it[at])));
    let demand = of(&tcp, &|round| round.demand);
    println!("Microseconds a page, the median of {ROUNDS} rounds. The RNIC is emulated.\n");
    println!("bare ping-pong   {sleeping:.1} sleeping, {polling:.1} polling");
    println!(
        "demand load      {demand:.1} on tcp: {:.2}x the faster of those",
        demand / sleeping.min(polling)
    );
    println!(
        "                 {:.2} on shm, where the page is lent",
        of(&shm, &|round| round.demand)
    );
    println!("bare stream      {cold:.2} of the same 256 MiB, {cached:.2} of one cached buffer\n");
    println!("chain           requests    tcp  of bare  of cached  node CPU    shm  node CPU");
    for chain in Chain::ALL {
        let figures = |rounds| {
            [
                of(rounds, &|it| it.streams[chain as usize]),
                of(rounds, &|it| it.node_cpu[chain as usize]),
            ]
        };
        let ([tcp, tcp_cpu], [shm, shm_cpu]) = (figures(&tcp), figures(&shm));
        let [of_bare, of_cached] = [cold, cached].map(|bare| match chain {
            Chain::Invalidate => String::new(),
            _ => format!("{:.0}%", 100.0 * bare / tcp),
        });
        let (name, requests) = (chain.name(), Engine::requests_in(chain));
        println!(
            "{name:15} {requests:8} {tcp:6.2} {of_bare:>8} {of_cached:>10} {tcp_cpu:9.2} {shm:6.2} {shm_cpu:9.2}"
        );
    }
    Ok(())
}
