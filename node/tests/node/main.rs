//! A node in this process, and real clients over real sockets.

mod bad_peers;
mod clients;

use std::time::{Duration, Instant};

use far_config::{Bytes, Config, NodeUrl};
use far_node::{Node, Settings};
use far_store::Store;

/// A node that listens on `shm:` and on `tcp://`.
struct Fixture {
    node: Node,
    _directory: tempfile::TempDir,
}

impl Fixture {
    fn new(pages: usize, adjust: impl FnOnce(&mut Settings)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let listen =
            vec![NodeUrl::Shm(directory.path().join("node")), "tcp://127.0.0.1:0".parse().unwrap()];
        let mut settings = Settings::new(listen, Bytes::of_pages(pages));
        settings.grace = Duration::from_millis(200);
        adjust(&mut settings);
        Self { node: Node::start(settings).unwrap(), _directory: directory }
    }

    fn tcp(&self) -> NodeUrl {
        self.node.urls().remove(1)
    }

    fn await_emptiness(&self) {
        let deadline = Instant::now() + Duration::from_secs(10);
        while Some(self.node.status()).is_some_and(|s| s.pages_used > 0 || !s.clients.is_empty()) {
            assert!(Instant::now() < deadline, "{:?}", self.node.status());
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn open(url: &NodeUrl) -> Box<dyn Store> {
    far_remote::client::open(url, &Config::default()).unwrap()
}
