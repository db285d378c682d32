//! What can be wrong with a setting.

use std::io::ErrorKind;

use super::{Bytes, MAX_REPLICAS, MAX_STORES};

const MAKE_A_KEY: &str = "make one with `head -c 32 /dev/urandom | base64`";

/// What is wrong with a value, and what would be right.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum ValueError {
    #[error("no port; write HOST:PORT")]
    NoPort,
    #[error("the port must be a number up to 65535")]
    Port,
    #[error("not a host; write it like node7:7400, 192.0.2.7:7400 or [::1]:7400")]
    Host,
    #[error("no path; write it like shm:/run/far.sock")]
    NoSocketPath,
    #[error("not a memory node; write tcp://HOST:PORT, rdma://ADDR:PORT or shm:PATH")]
    NodeUrl,
    #[error(
        "not a store; write file:DIR, mem:, shm:PATH, tcp://HOST:PORT, \
         rdma://ADDR:PORT or redis://HOST:PORT"
    )]
    StoreUrl,
    #[error("the mode must be chain or one-sided")]
    RdmaMode,
    #[error("the mtu must be 256, 512, 1024, 2048 or 4096")]
    RdmaMtu,
    #[error("the options are mode=, device=, port=, gid= and mtu=")]
    RdmaOption,
    #[error("not a size; write it like 512M, 1.5G or 50%")]
    Size,
    #[error("a percentage is at most 100")]
    Percentage,
    #[error("too large; the most is 1024T")]
    HugeSize,
    #[error("not a time; write it like 10s, 500ms or 2min")]
    Time,
    #[error("give from 100ms to 24h")]
    TimeRange,
    #[error("not UTF-8")]
    NotUtf8,
    #[error("{0} must be a number up to 255")]
    RdmaNumber(String),
    #[error(
        "write it like redis://USER:PASSWORD@HOST:PORT/DB, with any / ? # % in the password \
         percent-encoded"
    )]
    RedisUrl,
    #[error("that is {size}; give at least {least}")]
    TooSmall { size: Bytes, least: Bytes },
    #[error("the largest is {0}")]
    TooLarge(Bytes),
    #[error("give at most {MAX_STORES} stores")]
    TooManyStores,
    #[error("give a number from 1 to {MAX_REPLICAS}")]
    Replicas,
    #[error("expected one of {}", .0.join(", "))]
    NotOneOf(Vec<&'static str>),
    #[error("there is no such option; expected one of {}", .0.join(", "))]
    NoSuchOption(Vec<&'static str>),
    #[error("not a usable path: {0}")]
    Path(ErrorKind),
    #[error("the key is empty; {MAKE_A_KEY}")]
    EmptyKey,
    #[error("a key is at most {0} bytes; {MAKE_A_KEY}")]
    LongKey(usize),
    #[error("cannot read it: {0}; name a file that holds the key")]
    KeyFile(ErrorKind),
}

/// A value that an option cannot take.
#[derive(Debug, thiserror::Error)]
#[error("{name} {value:?}: {reason}")]
pub struct ConfigError {
    /// The flag or variable, as the user wrote it.
    pub name: String,
    /// Its value.
    pub value: String,
    /// What is wrong, and what would be right.
    pub reason: ValueError,
}
