//! Finding the preload library.

mod shelf;

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const NAME: &str = "libfar_preload.so";

/// It is next to `far` in a checkout, or in `../lib/far` in a package.
pub fn find() -> Result<PathBuf> {
    let far = env::current_exe().context("cannot find far's own path")?;
    let beside = far.with_file_name(NAME);
    let packaged = far.ancestors().nth(2).map(|prefix| prefix.join("lib/far").join(NAME));
    [beside.clone()].into_iter().chain(packaged).find(|path| path.is_file()).with_context(|| {
        format!("{beside:?} is missing; build it with `cargo build --release --workspace`")
    })
}

/// The dynamic loader splits `LD_PRELOAD` at spaces and colons, and expands what follows a `$`.
fn fits_in_list(path: &Path) -> bool {
    !path.as_os_str().as_encoded_bytes().iter().any(|byte| b" :$".contains(byte))
}

/// The value of `LD_PRELOAD` for the job: our library, and then whatever was there.
pub fn preload_list() -> Result<OsString> {
    let path = find()?;
    let mut list =
        if fits_in_list(&path) { path } else { shelf::place_copy(&path)? }.into_os_string();
    if let Some(existing) = env::var_os("LD_PRELOAD").filter(|existing| !existing.is_empty()) {
        list.push(":");
        list.push(existing);
    }
    Ok(list)
}
