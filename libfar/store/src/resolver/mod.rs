//! Host names, looked up without libc.
//!
//! `getaddrinfo` takes stdio's lock and calls the program's `malloc`, either of which may be held
//! by a thread that waits for us. So the runtime's threads read `/etc/hosts` and ask DNS by
//! themselves. Where only libc knows a name, it is asked once, before the program runs.

mod dns;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::RwLock;
use std::time::Duration;
use std::{fs, io};

use far_config::HostPort;
use far_sys::thread;

/// Written only before the program runs.
static REMEMBERED: RwLock<Vec<(HostPort, Vec<SocketAddr>)>> = RwLock::new(Vec::new());

fn ask_libc(place: &HostPort) -> io::Result<Vec<SocketAddr>> {
    (place.host.as_str(), place.port).to_socket_addrs().map(Vec::from_iter)
}

/// Asks libc now, if it could know more of this name than we do.
pub fn remember(place: &HostPort) {
    if place.host.parse::<IpAddr>().is_ok() {
        return;
    }
    let switch = fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let sources = switch.lines().filter_map(|line| line.trim().strip_prefix("hosts:"));
    let is_other = |source| !["files", "dns"].contains(&source);
    // Such as `127.1`, or an IPv6 address with a scope.
    let is_odd_address = place.host.contains(':') || !place.host.contains(char::is_alphabetic);
    if (is_odd_address || sources.flat_map(str::split_whitespace).any(is_other))
        && let Ok(addresses) = ask_libc(place)
    {
        REMEMBERED.write().unwrap().push((place.clone(), addresses));
    }
}

/// At least one address. No name server is awaited for longer than `most`.
pub fn resolve(place: &HostPort, most: Duration) -> io::Result<Vec<SocketAddr>> {
    if !thread::is_inside() {
        return ask_libc(place);
    }
    let remembered = REMEMBERED.read().unwrap().iter().find(|it| it.0 == *place).cloned();
    remembered.map_or_else(|| look_up(place, most), |(_, addresses)| Ok(addresses))
}

/// What the name means now, for a server that may have moved. It waits only briefly.
pub fn refresh(place: &HostPort) -> Option<Vec<SocketAddr>> {
    look_up(place, Duration::from_millis(250)).ok()
}

fn look_up(HostPort { host, port }: &HostPort, most: Duration) -> io::Result<Vec<SocketAddr>> {
    let mut found = Vec::from_iter(host.parse::<IpAddr>());
    if found.is_empty() {
        found = in_hosts_file(&fs::read("/etc/hosts").unwrap_or_default(), host);
    }
    if found.is_empty() && host == "localhost" {
        found = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    }
    if found.is_empty() {
        found = dns::look_up(host, most)?;
    }
    found.sort_by_key(IpAddr::is_ipv6);
    Ok(found.into_iter().map(|address| SocketAddr::new(address, *port)).collect())
}

fn in_hosts_file(file: &[u8], host: &str) -> Vec<IpAddr> {
    let address = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address = words.next()?.parse().ok()?;
        words.any(|name| name.eq_ignore_ascii_case(host)).then_some(address)
    };
    String::from_utf8_lossy(file).lines().filter_map(address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hosts_file_yields_every_address_of_a_name() {
        let file = b"192.0.2.1 a Node # b\n# 192.0.2.2 node\n::1\tnode\r\nnonsense node\n";
        let found = |host| Vec::from_iter(in_hosts_file(file, host).iter().map(IpAddr::to_string));
        assert_eq!(found("node"), ["192.0.2.1", "::1"]);
        assert!(found("b").is_empty());
    }
}
