//! What a store needs of the dynamic loader, done before the program runs.
//!
//! A store is opened at the first far allocation, on a thread of ours. If that allocation is in a
//! library's constructor, the program holds the loader's lock while it waits for us. So nothing in
//! a store may be the first to call `dlopen` or `dlsym`, or have a thread-local with a destructor.

use far_config::{Config, NodeUrl, StoreUrl};
use far_store::resolver;

/// Loads the libraries that the stores will need. Errors show when a store is opened.
pub fn load_libraries(config: &Config) {
    for url in config.stores() {
        match url {
            StoreUrl::Node(NodeUrl::Tcp(place)) => resolver::remember(place),
            StoreUrl::Node(NodeUrl::Rdma(place, _)) => {
                resolver::remember(place);
                #[cfg(feature = "verbs")]
                let _ = far_verbs::load();
            }
            StoreUrl::Redis(url) => resolver::remember(&url.place()),
            _ => {}
        }
    }
}
