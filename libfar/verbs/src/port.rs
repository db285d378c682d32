//! Which device, port and GID belong to an IP address.

use std::fs;
use std::net::{IpAddr, Ipv6Addr};

use far_config::RdmaOptions;

/// One GID of one port. A port with no GID has an entry too, so that its state can be told.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Port {
    pub device: String,
    pub number: u8,
    pub active: bool,
    pub lid: u16,
    pub mtu: u32,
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

/// The GUID of the InfiniBand port, if `address` is that of an IPoIB interface.
pub(crate) fn ipoib_guid(address: IpAddr) -> Option<[u8; 8]> {
    let has_address = |interface: &nix::ifaddrs::InterfaceAddress| {
        interface.address.is_some_and(|found| {
            found.as_sockaddr_in().is_some_and(|v4| v4.ip() == address)
                || found.as_sockaddr_in6().is_some_and(|v6| v6.ip() == address)
        })
    };
    let name = nix::ifaddrs::getifaddrs().ok()?.find(has_address)?.interface_name;
    let link = fs::read_to_string(format!("/sys/class/net/{name}/address")).ok()?;
    let bytes = link.trim().split(':').map(|byte| u8::from_str_radix(byte, 16).ok());
    bytes.collect::<Option<Vec<_>>>()?.get(12..)?.try_into().ok()
}

/// The port that has `address`: as a GID on RoCE, or by its `guid` on InfiniBand. Failing that,
/// any that the options name, or any InfiniBand port, for sites whose IP traffic goes by Ethernet.
pub(crate) fn choose(
    ports: Vec<Port>,
    address: IpAddr,
    guid: Option<[u8; 8]>,
    options: &RdmaOptions,
) -> Result<Port, String> {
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
        Some(Port { device, number, .. }) => Err(format!(
            "port {number} of {device} is down; bring its link up (on InfiniBand, run a subnet \
             manager), or choose another with ?device= and ?port="
        )),
        None => Err(format!(
            "no RDMA port fits the address {address} and the URL's options; use an address of {}, \
             or choose with ?device=, ?port= and ?gid=",
            names.join(" or ")
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn port(device: &str, active: bool, index: u8, gid: &str, fabric: Fabric) -> Port {
        let gid = Some(Gid { index, value: gid.parse::<Ipv6Addr>().unwrap().octets(), fabric });
        Port { device: device.into(), number: 1, active, lid: 0, mtu: 4096, gid }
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
        assert!(pick("192.0.2.9", Some(1), "").unwrap_err().contains("port 1 of ib0 is down"));
        assert!(pick("192.0.2.1", None, "device=x").unwrap_err().contains("or eth port 1,"));
    }
}
