//! The way from one queue pair to another: its address, and its timers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Window;
use super::port::{Fabric, Gid, Port};
use super::sys::ibv_ah_attr;

/// One short of the most, which some devices take to mean for ever.
pub(super) const RETRIES: u8 = 6;
/// How long to retry a packet on a queue pair that can be replaced. A lost one is then sent again
/// after 67 ms, and a longer gap is ridden out by reconnecting.
pub const RETRY_TIME: Duration = Duration::from_millis(600);

/// What the other side needs to connect to a queue.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Peer {
    pub(super) number: u32,
    pub(super) first_packet: u32,
    pub(super) lid: u16,
    pub(super) gid: [u8; 16],
    pub(super) mtu: u32,
    pub(super) reads_served: u8,
    #[serde(default)]
    pub(super) needs_grh: bool,
    /// The memory that it lets the other side reach.
    pub windows: Vec<Window>,
}

pub(super) fn address(port: &Port, gid: &Gid, peer: &Peer) -> ibv_ah_attr {
    let is_routed = gid.fabric != Fabric::InfiniBand || gid.value[..8] != peer.gid[..8];
    ibv_ah_attr {
        grh__dgid: peer.gid,
        grh__sgid_index: gid.index,
        grh__hop_limit: 64,
        dlid: peer.lid,
        is_global: (is_routed || port.needs_grh || peer.needs_grh).into(),
        port_num: port.number,
        ..Default::default()
    }
}

/// The wait for one acknowledgement, if all tries are to take `total`: 4.096 us times two to this.
pub(super) fn ack_timeout(total: Duration) -> u8 {
    (total.as_nanos() / 4096 / u128::from(RETRIES + 2)).max(1).ilog2().clamp(12, 31) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subnet_needs_no_route_header_unless_either_port_does() {
        let is_global = |ours, theirs| {
            let gid = Gid { index: 0, value: [1; 16], fabric: Fabric::InfiniBand };
            let (device, gid_of_port) = ("ib0".into(), Some(gid));
            let port = Port {
                device,
                number: 1,
                active: true,
                lid: 1,
                mtu: 4096,
                needs_grh: ours,
                gid: gid_of_port,
            };
            let peer = Peer {
                number: 0,
                first_packet: 0,
                lid: 2,
                gid: [1; 16],
                mtu: 4096,
                reads_served: 1,
                needs_grh: theirs,
                windows: Vec::new(),
            };
            address(&port, &gid, &peer).is_global
        };
        assert_eq!(
            [is_global(false, false), is_global(true, false), is_global(false, true)],
            [0, 1, 1]
        );
    }

    #[test]
    fn a_lost_packet_is_sent_again_within_a_tenth_of_a_second() {
        assert_eq!((4096u64 << ack_timeout(RETRY_TIME)) / 1_000_000, 67);
    }
}
