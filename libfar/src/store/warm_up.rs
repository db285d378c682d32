//! What a store needs of the dynamic loader, done before the program runs.
//!
//! A store is opened at the first far allocation, on a thread of ours. If that allocation is in a
//! library's constructor, the program holds the loader's lock while it waits for us. So nothing in
//! a store may be the first to call `dlopen` or `dlsym`, or have a thread-local with a destructor.

use std::net::ToSocketAddrs;

use far_config::{Config, NodeUrl, StoreUrl};

/// Loads the libraries that the stores will need. Errors show when a store is opened.
pub fn load_libraries(config: &Config) {
    for url in config.stores() {
        match url {
            StoreUrl::Node(NodeUrl::Tcp(place)) => load_resolvers(&place.host),
            StoreUrl::Node(NodeUrl::Rdma(place, _)) => {
                load_resolvers(&place.host);
                #[cfg(feature = "verbs")]
                let _ = far_verbs::load();
            }
            StoreUrl::Redis(url) => load_resolvers(&url.host()),
            _ => {}
        }
    }
}

/// Looks a name up, if that may load a module that is not built into glibc.
fn load_resolvers(host: &str) {
    let switch = std::fs::read_to_string("/etc/nsswitch.conf").unwrap_or_default();
    let sources = switch.lines().filter_map(|line| line.trim().strip_prefix("hosts:"));
    if sources.flat_map(str::split_whitespace).any(|source| !["files", "dns"].contains(&source)) {
        let _ = (host, 0).to_socket_addrs();
    }
}
