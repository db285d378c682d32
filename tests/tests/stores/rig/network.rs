//! Networks of the tests' own, and their faults.

use std::process::Command;

use far_tests::{Running, artifact, run};
use nix::sched::{CloneFlags, unshare};

use super::shell;

/// Gives this thread, and what it starts, a network with nothing but loopback.
pub fn enter_private_network() {
    artifact("far");
    unshare(CloneFlags::CLONE_NEWNET).unwrap();
    shell("ip link set lo up");
}

/// An address of this thread's private network that is not loopback.
pub fn outward_address() -> &'static str {
    shell("ip address replace 198.51.100.1/32 dev lo");
    "198.51.100.1"
}

/// Silently drops the packets that arrive in this thread's private network and fit any of `rules`,
/// in place of those that it dropped before.
pub fn drop_packets(rules: &[String]) {
    let rules: String = rules.iter().map(|rule| format!("{rule} drop;")).collect();
    let chain = format!("chain in {{ type filter hook input priority 0; {rules} }}");
    let script = format!("table inet test; delete table inet test; table inet test {{ {chain}; }}");
    run(Command::new("nft").arg(script)).succeeded();
}

/// The rules for a gap on the way to and from a port.
pub fn gap_at(port: u16) -> Vec<String> {
    vec![format!("tcp dport {port}"), format!("tcp sport {port}")]
}

/// The rule that loses one packet in a hundred.
pub fn one_percent() -> String {
    "numgen random mod 100 0".into()
}

/// Has this thread, and what it starts, see `text` in place of a file.
pub fn replace_file(path: &str, text: &str) {
    // Nothing can be mounted over a file that has been deleted, so these stay.
    let file = tempfile::NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (_, file) = file.keep().unwrap();
    std::fs::write(&file, text).unwrap();
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    shell(&format!("mount --make-rprivate /; mount --bind {} {path}", file.display()));
}

/// A name server on loopback, and this thread's only one, that gives `name` an address.
pub fn serve_name(name: &str, address: &str) -> Running {
    let mut server = Command::new("dnsmasq");
    server.args(["-d", "-C", "/dev/null", "--no-resolv", "--no-hosts", "--local=/test/"]);
    let server = Running::start(server.arg(format!("--host-record={name},{address}")));
    server.await_output("started");
    replace_file("/etc/resolv.conf", "nameserver 127.0.0.1\nsearch other.test far.test\n");
    server
}
