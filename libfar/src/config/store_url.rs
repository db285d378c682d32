//! The names of stores.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use super::{Bytes, NodeUrl, Size};

/// Where pages go. Printing one and parsing that gives the same store from any directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreUrl {
    /// `file:DIR?size=SIZE`, an unlinked file.
    File {
        /// Where to make it. By default, a temporary directory on disk.
        directory: Option<PathBuf>,
        /// The most to put in it. By default, whatever the file system takes.
        size: Option<Bytes>,
    },
    /// `mem:?size=SIZE`, a pool in this machine's RAM.
    Mem {
        /// The most to put in it. By default, the machine's RAM.
        size: Option<Bytes>,
    },
    /// A memory node.
    Node(NodeUrl),
}

impl Default for StoreUrl {
    fn default() -> Self {
        Self::File { directory: None, size: None }
    }
}

impl FromStr for StoreUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let not_a_store =
            || "not a store; write file:DIR, mem:, shm:PATH or tcp://HOST:PORT".to_owned();
        let (scheme, rest) = text.trim().split_once(':').ok_or_else(not_a_store)?;
        let scheme = scheme.to_ascii_lowercase();
        if let Some(node) = NodeUrl::with_scheme(&scheme, rest) {
            return node.map(Self::Node);
        }
        let (place, size) = match rest.rsplit_once("?size=") {
            Some((place, size)) => (place, Some(size.parse::<Size>()?.resolve())),
            None => (rest, None),
        };
        match (scheme.as_str(), place.strip_prefix("//").unwrap_or(place)) {
            ("mem", "") => Ok(Self::Mem { size }),
            ("file", "") => Ok(Self::File { directory: None, size }),
            ("file", path) => {
                let directory = std::path::absolute(path).map_err(|error| error.to_string())?;
                Ok(Self::File { directory: Some(directory), size })
            }
            _ => Err(not_a_store()),
        }
    }
}

impl fmt::Display for StoreUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = match self {
            Self::File { directory, size } => {
                write!(f, "file:{}", directory.clone().unwrap_or_default().display())?;
                size
            }
            Self::Mem { size } => {
                f.write_str("mem:")?;
                size
            }
            Self::Node(url) => return url.fmt(f),
        };
        size.map_or(Ok(()), |size| write!(f, "?size={}", size.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_print_in_one_spelling() {
        for (typed, printed) in [
            ("MEM:", "mem:"),
            ("mem://?size=1k", "mem:?size=1024"),
            ("file:", "file:"),
            ("TCP://Node7:7400/", "tcp://node7:7400"),
            ("tcp://[::1]:1", "tcp://[::1]:1"),
            ("rdma://a:1/?GID=3&Mode=One_Sided", "rdma://a:1?mode=one-sided&gid=3"),
            ("rdma://a:1?mode=chain", "rdma://a:1"),
            ("shm:///run/far", "shm:/run/far"),
            (" file:///a b/c ", "file:/a b/c"),
        ] {
            assert_eq!(typed.parse::<StoreUrl>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in [
            "",
            "/var/tmp",
            "disk:/x",
            "mem:x",
            "mem:?size=lots",
            "shm:",
            "tcp://a",
            "tcp://:1",
            "tcp://::1",
            "tcp://a:65536",
            "rdma://a:1?mtu=1500",
            "rdma://a:1?mod=chain",
        ] {
            assert!(text.parse::<StoreUrl>().is_err(), "{text}");
        }
    }
}
