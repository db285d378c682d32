//! The flags that several subcommands share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use far_config::{self as config, Config};

#[derive(clap::Args)]
pub struct KeyFlag {
    /// A file with the shared key [default: the key in FAR_KEY] [env: FAR_KEY_FILE]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

/// What it takes to reach a store.
#[derive(clap::Args)]
pub struct ClientFlags {
    #[command(flatten)]
    key: KeyFlag,
    /// How long to wait for an answer [default: 10s] [env: FAR_TIMEOUT]
    #[arg(long, value_name = "TIME", value_parser = config::duration)]
    timeout: Option<Duration>,
}

impl KeyFlag {
    /// The settings that the variables give, and this flag.
    pub fn config(self) -> Result<Config> {
        let config = Config::from_variables(std::env::vars_os())?;
        Ok(Config { key_file: self.key_file.or(config.key_file), ..config })
    }
}

impl ClientFlags {
    pub fn config(self) -> Result<Config> {
        let config = self.key.config()?;
        Ok(Config { timeout: self.timeout.or(Some(config.contact_timeout())), ..config })
    }
}
