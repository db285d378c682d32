//! Frames over RDMA: the client SENDs each, and the node WRITEs the reply in its place.

use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::endpoint::unexpected;
use super::framed::Link;
use super::session::Session;
use crate::one_sided;
use crate::wire::frame::Sizes;
use crate::wire::{Attach, RdmaOffer, RdmaUse};
use far_config::RdmaOptions;
use far_store::connection::Connection;
use far_store::{CHANNEL_BUFFER_PAGES, Lane};
use far_sys::addr::{PAGE_SIZE, Page};
use far_verbs::{Buffer, Device, QueuePair, Verb, Window};

/// What a process's channels pin between them, their queues included, with some to spare.
const PINNED_PAGES: usize = 512;

/// A process's RDMA device. A forked child opens it anew, and only if it comes to need it.
pub(super) struct Nic {
    address: IpAddr,
    options: RdmaOptions,
    device: Mutex<Option<Arc<Device>>>,
}

impl Nic {
    /// The device that has this machine's `address`.
    pub(super) fn new(address: IpAddr, options: RdmaOptions) -> Arc<Self> {
        Arc::new(Self { address, options, device: Mutex::default() })
    }

    pub(super) fn for_child(&self) -> Arc<Self> {
        Self::new(self.address, self.options.clone())
    }

    /// Finds out now what would otherwise stop the first page: the device, and the limit on
    /// pinning.
    pub(super) fn check(&self) -> io::Result<()> {
        let device = self.device()?;
        if self.options.one_sided {
            device.require_atomics()?;
        }
        Buffer::private(&device, PINNED_PAGES).map(drop)
    }

    pub(super) fn device(&self) -> io::Result<Arc<Device>> {
        let mut device = self.device.lock().unwrap();
        let open = device.clone().map_or_else(|| Device::open(self.address, &self.options), Ok)?;
        Ok(device.insert(open).clone())
    }
}

/// Joins a new queue to one on the node, which may WRITE to `window`. Also returns the out-of-band
/// connection.
pub(super) fn connect(
    session: &Session,
    device: &Arc<Device>,
    attach: Attach,
    purpose: RdmaUse,
    window: Option<Window>,
) -> io::Result<(QueuePair, Connection)> {
    let (mut queue, timeout) =
        (QueuePair::new(device, window.is_some())?, session.endpoint.timeout);
    let windows = if let RdmaUse::OneSided { .. } = purpose { one_sided::WINDOWS } else { 0 };
    let offer = RdmaOffer { peer: queue.describe(window.into_iter().collect()), purpose, timeout };
    let (oob, peer) = session.attach(Attach { rdma: Some(offer), ..attach })?;
    queue.connect(
        peer.filter(|peer| peer.windows.len() >= windows).ok_or_else(unexpected)?,
        timeout,
    )?;
    Ok((queue, oob))
}

pub(super) struct RdmaLink {
    queue: QueuePair,
    oob: Connection,
    /// Has a buffer for each frame in flight, which it and its reply use in turn.
    buffer: Buffer,
    lane: Lane,
    sent: usize,
    received: usize,
}

/// How many buffers a channel has, and the pages in each.
fn buffers(lane: Lane) -> (usize, usize) {
    match lane {
        Lane::Demand => (1, 2),
        Lane::Background => (2, CHANNEL_BUFFER_PAGES / 2),
    }
}

impl RdmaLink {
    fn frame_buffer(&self, frame: usize) -> Range<usize> {
        let (count, pages) = buffers(self.lane);
        frame % count * pages..(frame % count + 1) * pages
    }
}

impl Link for RdmaLink {
    type Means = Arc<Nic>;

    fn frame_bytes(lane: Lane) -> usize {
        buffers(lane).1 * PAGE_SIZE
    }

    fn connect(session: &Session, nic: &Arc<Nic>, lane: Lane, attach: Attach) -> io::Result<Self> {
        let (device, (buffers, pages)) = (nic.device()?, buffers(lane));
        let buffer = Buffer::writable(&device, buffers * pages)?;
        let (purpose, window) = (RdmaUse::Frames { buffers, pages }, buffer.registration.window());
        let (queue, oob) = connect(session, &device, attach, purpose, Some(window))?;
        Ok(Self { queue, oob, buffer, lane, sent: 0, received: 0 })
    }

    fn has_room(&self, frames: usize, _in_flight: Sizes) -> bool {
        frames <= buffers(self.lane).0
    }

    fn send(&mut self, head: &[u8], pages: &[&[u8]]) -> io::Result<()> {
        let start = self.frame_buffer(self.sent).start * PAGE_SIZE;
        let mut end = start;
        for part in [head].iter().chain(pages) {
            Page::bytes_mut(&mut self.buffer)[end..][..part.len()].copy_from_slice(part);
            end += part.len();
        }
        self.sent += 1;
        self.queue.expect(&self.buffer, 0..0)?;
        self.queue.send(&self.buffer, Verb::Send(start..end))
    }

    /// A reply of another size fails the check of its trailer.
    fn receive(&mut self, _bytes: usize) -> io::Result<()> {
        self.received += 1;
        self.queue.receive(&self.oob).map(drop)
    }

    fn received(&self) -> &[Page] {
        &self.buffer[self.frame_buffer(self.received - 1)]
    }
}
