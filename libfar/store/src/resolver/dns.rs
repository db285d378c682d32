//! A stub resolver that follows `/etc/resolv.conf`.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use far_sys::raw::random;
use resolv_conf::Config;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use socket2::{Domain, Socket, Type};

use crate::connection::{Connection, Limit};

const PORT: u16 = 53;

/// At least one address. No answer is awaited for longer than `most`.
pub(super) fn look_up(host: &str, most: Duration) -> io::Result<Vec<IpAddr>> {
    let file = std::fs::read("/etc/resolv.conf").unwrap_or_default();
    let (mut config, _ignored_lines) = Config::parse_with_errors(&file);
    config.glibc_normalize();
    let timeout = Duration::from_secs(config.timeout.max(1).into()).min(most);
    let servers = config.get_nameservers_or_local();
    let ask_any = |name: &str, kind| {
        let tries = (0..config.attempts.max(1)).flat_map(|_| &servers);
        let mut answers =
            tries.map(|server| ask(SocketAddr::new(server.into(), PORT), name, kind, timeout));
        let silence = || io::Error::new(ErrorKind::TimedOut, "no name server answers");
        answers.find_map(Result::ok).ok_or_else(silence)
    };
    for name in candidates(host, &config) {
        let mut found = ask_any(&name, TYPE::A)?;
        found.extend(ask_any(&name, TYPE::AAAA).unwrap_or_default());
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Err(io::Error::new(ErrorKind::NotFound, "no host has that name"))
}

/// The full names that `host` may stand for, in order.
fn candidates(host: &str, config: &Config) -> Vec<String> {
    if let Some(absolute) = host.strip_suffix('.') {
        return vec![absolute.into()];
    }
    let own_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let mut domains = Vec::from_iter(config.get_last_search_or_domain().map(String::as_str));
    if domains.is_empty() {
        domains.extend(own_name.trim().split_once('.').map(|(_, domain)| domain));
    }
    let domains = domains.iter().map(|it| it.trim_matches('.')).filter(|it| !it.is_empty());
    let mut names = Vec::from_iter(domains.map(|domain| format!("{host}.{domain}")));
    let is_qualified = host.matches('.').count() >= config.ndots as usize;
    names.insert(if is_qualified { 0 } else { names.len() }, host.into());
    names
}

/// One server's answer, which may be that there is no such address.
fn ask(server: SocketAddr, name: &str, kind: TYPE, timeout: Duration) -> io::Result<Vec<IpAddr>> {
    let mut query = Packet::new_query(u16::from_ne_bytes(random()?));
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let name = Name::new_unchecked(name);
    query.questions.push(Question::new(name, kind.into(), CLASS::IN.into(), false));
    let question = query.build_bytes_vec().map_err(io::Error::other)?;

    let mut bytes = over_udp(server, &question, timeout)?;
    if Packet::parse(&bytes).map_or(true, |reply| reply.has_flags(PacketFlag::TRUNCATION)) {
        bytes = over_tcp(server, &question, timeout)?;
    }
    let reply = Packet::parse(&bytes).map_err(io::Error::other)?;
    if reply.id() != query.id() || !matches!(reply.rcode(), RCODE::NoError | RCODE::NameError) {
        return Err(ErrorKind::InvalidData.into());
    }
    let addresses = reply.answers.iter().filter_map(|answer| match &answer.rdata {
        RData::A(record) => Some(IpAddr::V4(record.address.into())),
        RData::AAAA(record) => Some(IpAddr::V6(record.address.into())),
        _ => None,
    });
    Ok(addresses.collect())
}

fn over_udp(server: SocketAddr, question: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    let socket = UdpSocket::from(Socket::new(Domain::for_address(server), Type::DGRAM, None)?);
    socket.connect(server)?;
    socket.set_read_timeout(Some(timeout))?;
    socket.send(question)?;
    let mut reply = vec![0; 4096];
    let length = socket.recv(&mut reply)?;
    reply.truncate(length);
    Ok(reply)
}

fn over_tcp(server: SocketAddr, question: &[u8], timeout: Duration) -> io::Result<Vec<u8>> {
    let connection = Connection::to(&server.into(), Limit::Until(Instant::now() + timeout))?;
    let mut length = (question.len() as u16).to_be_bytes();
    connection.write_all(&mut [&length[..], question].map(io::IoSlice::new))?;
    connection.read_exact(&mut length)?;
    let mut reply = vec![0; u16::from_be_bytes(length).into()];
    connection.read_exact(&mut reply).map(|()| reply)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_list_comes_first_only_for_names_with_few_dots() {
        let config = Config::parse("search a.test b.test.\noptions ndots:2").unwrap();
        assert_eq!(candidates("x.y", &config), ["x.y.a.test", "x.y.b.test", "x.y"]);
        assert_eq!(candidates("x.y.z", &config), ["x.y.z", "x.y.z.a.test", "x.y.z.b.test"]);
        assert_eq!(candidates("x.", &config), ["x"]);
    }
}
