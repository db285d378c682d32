//! Which device, port and GID belong to an IP address.

use std::fs;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::OnceLock;

use far_config::RdmaOptions;

/// One GID of one port. A port with no GID has an entry too, so that its state can be told.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Port {
    pub device: String,
    pub number: u8,
    pub active: bool,
    pub lid: u16,
    pub mtu: u32,
    /// Its packets need a global route header even within the subnet, as on a virtual function.
    pub needs_grh: bool,
    pub gid: Option<Gid>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Gid {
    pub index: u8,
    pub value: [u8; 16],
    pub fabric: Fabric,
}

/// In rising order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fabric {
    InfiniBand,
    RoceV1,
    RoceV2,
}

/// The address of each IPoIB interface, with the GUID of its port. They are listed once, before
/// the program runs, since that takes its `malloc`.
pub(crate) fn ipoib_interfaces() -> &'static [(IpAddr, [u8; 8])] {
    static ALL: OnceLock<Vec<(IpAddr, [u8; 8])>> = OnceLock::new();
    let describe = |interface: nix::ifaddrs::InterfaceAddress| {
        let (address, name) = (interface.address?, interface.interface_name);
        let v6 = || Some(address.as_sockaddr_in6()?.ip().into());
        let address = address.as_sockaddr_in().map(|v4| v4.ip().into()).or_else(v6)?;
        let link = fs::read_to_string(format!("/sys/class/net/{name}/address")).ok()?;
        let bytes = link.trim().split(':').map(|byte| u8::from_str_radix(byte, 16).ok());
        Some((address, bytes.collect::<Option<Vec<_>>>()?.get(12..)?.try_into().ok()?))
    };
    ALL.get_or_init(|| {
        nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(describe).collect()
    })
}

/// Why no port will do.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum NoPort {
    #[error(
        "port {1} of {0} is down; bring its link up (on InfiniBand, run a subnet manager), or \
         choose another with ?device= and ?port="
    )]
    Down(String, u8),
    #[error(
        "no RDMA port fits the address {0} and the URL's options; use an address of {names}, or \
         choose with ?device=, ?port= and ?gid=",
        names = .1.join(" or ")
    )]
    Unmatched(IpAddr, Vec<String>),
}

/// The port that has `address`: as a GID on RoCE, or by its `guid` on InfiniBand. Failing that,
/// any that the options name, or any InfiniBand port, for sites whose IP traffic goes by Ethernet.
pub(crate) fn choose(
    ports: Vec<Port>,
    address: IpAddr,
    guid: Option<[u8; 8]>,
    options: &RdmaOptions,
) -> Result<Port, NoPort> {
    let mut names =
        Vec::from_iter(ports.iter().map(|port| format!("{} port {}", port.device, port.number)));
    names.dedup();
    let allowed = Vec::from_iter(ports.into_iter().filter(|port| {
        options.device.as_ref().is_none_or(|device| *device == port.device)
            && options.port.is_none_or(|number| number == port.number)
    }));
    let named = options.device.is_some() || options.gid.is_some();
    let rank = |port: &Port| {
        let gid = port.gid.filter(|gid| options.gid.is_none_or(|index| index == gid.index))?;
        let as_address = Ipv6Addr::from(gid.value);
        let has_address = match gid.fabric {
            Fabric::InfiniBand => guid.is_some_and(|guid| gid.value.ends_with(&guid)),
            _ => as_address.to_canonical() == address,
        };
        let routable = !as_address.is_unicast_link_local();
        (has_address || named || gid.fabric == Fabric::InfiniBand).then_some((
            has_address,
            port.active,
            gid.fabric,
            routable,
        ))
    };
    let best =
        allowed.iter().rev().filter(|port| rank(port).is_some()).max_by_key(|port| rank(port));
    match best.or(allowed.iter().find(|port| !port.active)) {
        Some(port) if port.active => Ok(port.clone()),
        Some(Port { device, number, .. }) => Err(NoPort::Down(device.clone(), *number)),
        None => Err(NoPort::Unmatched(address, names)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn port(device: &str, active: bool, index: u8, gid: &str, fabric: Fabric) -> Port {
        let gid = Some(Gid { index, value: gid.parse::<Ipv6Addr>().unwrap().octets(), fabric });
        Port { device: device.into(), number: 1, active, lid: 0, mtu: 4096, needs_grh: false, gid }
    }

    #[test]
    fn the_address_decides_unless_the_options_do() {
        let ports = vec![
            port("ib0", false, 0, "fe80::1", Fabric::InfiniBand),
            port("ib1", true, 0, "fe80::2", Fabric::InfiniBand),
            port("eth", true, 1, "fe80::3", Fabric::RoceV2),
            port("eth", true, 2, "::ffff:192.0.2.1", Fabric::RoceV1),
            port("eth", true, 3, "::ffff:192.0.2.1", Fabric::RoceV2),
        ];
        let pick = |address: &str, guid: Option<u64>, options: &str| {
            let (address, guid) = (address.parse().unwrap(), guid.map(u64::to_be_bytes));
            let chosen = choose(ports.clone(), address, guid, &options.parse().unwrap());
            chosen.map(|chosen| ports.iter().position(|port| *port == chosen).unwrap())
        };
        assert_eq!(pick("192.0.2.1", None, ""), Ok(4));
        assert_eq!(pick("192.0.2.1", None, "gid=2"), Ok(3));
        assert_eq!(pick("192.0.2.9", None, "device=eth"), Ok(4));
        assert_eq!(pick("192.0.2.9", None, ""), Ok(1));
        assert!(
            pick("192.0.2.9", Some(1), "")
                .unwrap_err()
                .to_string()
                .contains("port 1 of ib0 is down")
        );
        assert!(
            pick("192.0.2.1", None, "device=x").unwrap_err().to_string().contains("or eth port 1,")
        );
    }
}
