//! Channels over RDMA. Each queue pair is shut before its thread gives up the client's seat, and
//! so before the client's pages can go to another.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use far_sys::addr::{PAGE_SIZE, Page};
use libfar::store::connection::Connection;
use libfar::store::connection::refusal;
use libfar::store::verbs::{Buffer, Device, Peer, Queue, Target, Verb};
use libfar::store::wire::frame::{self, Parsed};
use libfar::store::wire::{RdmaOffer, RdmaUse};

use crate::channel::{Executor, malformed};
use crate::client::Seated;
use crate::state::State;

const MAX_BERTHS: usize = 4;

/// Connects to the client's queue, has `accept` tell it of ours, and serves until the `lifeline` ends.
pub fn serve(
    state: &State,
    device: &Arc<Device>,
    seated: &mut Seated,
    lifeline: &Connection,
    offer: RdmaOffer,
    accept: impl FnOnce(Peer) -> io::Result<()>,
) -> io::Result<Infallible> {
    let RdmaOffer { peer, purpose, patience } = offer;
    match purpose {
        RdmaUse::Frames { berths: berths @ 1..=MAX_BERTHS, pages }
            if (1..=frame::MAX_BYTES / PAGE_SIZE).contains(&pages) && peer.windows.len() == 1 =>
        {
            // The second half is for replies. The client gets no key to it, or to anything else.
            let buffer = Buffer::private(device, 2 * berths * pages)?;
            let mut queue = Queue::new(device, false)?;
            let bytes = pages * PAGE_SIZE;
            (0..berths)
                .try_for_each(|berth| queue.expect(&buffer, berth * bytes..(berth + 1) * bytes))?;
            queue.connect(peer, patience)?;
            accept(queue.describe(Vec::new()))?;
            serve_frames(Executor::new(state, seated), queue, buffer, bytes, lifeline)
        }
        RdmaUse::OneSided { slots } if seated.client.is_one_sided() => {
            let depot = state.depot.as_ref().expect("one-sided clients are admitted only with one");
            let table = depot.table(&seated.client, state.ledger.pool(), slots)?;
            let mut queue = Queue::new(device, true)?;
            queue.connect(peer, patience)?;
            accept(queue.describe(depot.windows(&table)))?;
            // From here on the NIC does everything.
            lifeline.read(&mut [0]).and(Err(malformed()))
        }
        _ => Err(refusal("it cannot make such a queue pair")),
    }
}

fn serve_frames(
    mut executor: Executor<'_>,
    mut queue: Queue,
    mut buffer: Buffer,
    berth_bytes: usize,
    lifeline: &Connection,
) -> io::Result<Infallible> {
    let (half, mut offset) = (Page::bytes(&buffer).len() / 2, 0);
    loop {
        let length = queue.receive(lifeline)?;
        let (requests, replies) = Page::bytes_mut(&mut buffer).split_at_mut(half);
        let Parsed::Frame(frame) = frame::parse(&requests[offset..][..length]) else {
            return Err(malformed());
        };
        let reply =
            replies[offset..][..berth_bytes].get_mut(..frame.sizes.reply).ok_or_else(malformed)?;
        executor.execute(&frame, reply)?;
        let reply = half + offset..half + offset + reply.len();
        queue.expect(&buffer, offset..offset + berth_bytes)?;
        queue.send(&buffer, Verb::WriteAndTell(reply, Target { window: 0, offset }))?;
        offset = (offset + berth_bytes) % half;
    }
}
