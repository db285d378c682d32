//! Finding the preload library.

mod cache;

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use far_bundle::BUNDLE;

const NAME: &str = "libfar_preload.so";

/// Where this `far` gets the library from.
pub enum Source {
    /// Itself, as after `cargo install`.
    Bundle(&'static far_bundle::Bundle),
    /// A file: next to it in a checkout, or in `../lib/far` in a package.
    File(PathBuf),
}

impl Source {
    pub fn find() -> Result<Self> {
        if let Some(bundle) = &BUNDLE {
            return Ok(Self::Bundle(bundle));
        }
        let far = env::current_exe().context("cannot find far's own path")?;
        let beside = far.with_file_name(NAME);
        let packaged = far.ancestors().nth(2).map(|prefix| prefix.join("lib/far").join(NAME));
        let found = [beside.clone()].into_iter().chain(packaged).find(|path| path.is_file());
        found.map(Self::File).with_context(|| {
            format!("{beside:?} is missing; build it with `cargo build --release --workspace`")
        })
    }

    /// A path that `LD_PRELOAD` can name, and that outlasts this process.
    fn into_path(self) -> Result<PathBuf> {
        match self {
            Self::Bundle(bundle) => cache::place(bundle.digest, bundle.bytes),
            Self::File(path) if fits_in_list(&path) => Ok(path),
            Self::File(path) => cache::place_copy(&path),
        }
    }
}

/// The dynamic loader splits `LD_PRELOAD` at spaces and colons, and expands what follows a `$`.
fn fits_in_list(path: &Path) -> bool {
    !path.as_os_str().as_encoded_bytes().iter().any(|byte| b" :$".contains(byte))
}

/// The value of `LD_PRELOAD` for the job: our library, and then whatever was there.
pub fn preload_list() -> Result<OsString> {
    let mut list = Source::find()?.into_path()?.into_os_string();
    if let Some(existing) = env::var_os("LD_PRELOAD").filter(|existing| !existing.is_empty()) {
        list.push(":");
        list.push(existing);
    }
    Ok(list)
}
