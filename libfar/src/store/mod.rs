//! Opens the stores that the settings name, as one.

mod warm_up;

use far_config::{Config, StoreUrl};
use far_store::{Store, StoreError, checked, embedded, replication};

pub use warm_up::load_libraries;

/// Opens the configured stores as one, with every slot unmapped.
pub fn open(config: &Config) -> Result<Box<dyn Store>, StoreError> {
    let open_one = |url: &StoreUrl| {
        let share = config.stores().len();
        let store = match url {
            StoreUrl::File { directory, size } => {
                embedded::in_file(directory.as_deref(), *size, share)
            }
            StoreUrl::Mem { size } => embedded::in_memory(*size, share),
            StoreUrl::Node(url) => far_remote::client::open(url, config),
            #[cfg(feature = "redis")]
            StoreUrl::Redis(url) => far_redis::open(url, config),
            #[cfg(not(feature = "redis"))]
            StoreUrl::Redis(url) => Err(StoreError::not_built(url, "redis")),
        }?;
        if config.checksums { checked::wrap(store, url.to_string()) } else { Ok(store) }
    };
    match (config.stores(), config.replicas) {
        ([url], 1) => open_one(url),
        (urls, replicas) => replication::join(urls.iter().map(open_one).collect(), replicas),
    }
}

/// Whether a job with these stores needs somebody to call [`end_job`].
pub fn outlives_jobs(config: &Config) -> bool {
    config.stores().iter().any(|url| matches!(url, StoreUrl::Redis(_)))
}

/// Removes what the processes of `job` that have ended left in stores that do not notice that.
#[cfg_attr(not(feature = "redis"), expect(unused_variables))]
pub fn end_job(config: &Config, job: &str) -> Vec<StoreError> {
    let end = |url: &StoreUrl| match url {
        #[cfg(feature = "redis")]
        StoreUrl::Redis(url) => far_redis::end_job(url, config, job).err(),
        _ => None,
    };
    config.stores().iter().filter_map(end).collect()
}
