//! Finding the preload library.

use std::env;
use std::ffi::OsString;

use anyhow::{Context, Result, ensure};

const NAME: &str = "libfar_preload.so";

/// The value of `LD_PRELOAD` for the job: our library, and then whatever was there.
pub fn preload_list() -> Result<OsString> {
    let library = env::current_exe().context("cannot find far's own path")?.with_file_name(NAME);
    ensure!(
        library.is_file(),
        "{library:?} is missing; build it with `cargo build --release --workspace`"
    );
    let mut list = library.into_os_string();
    let splits = list.as_encoded_bytes().iter().any(|byte| b" :".contains(byte));
    ensure!(
        !splits,
        "LD_PRELOAD cannot name {list:?}; move far to a path without spaces or colons"
    );
    if let Some(existing) = env::var_os("LD_PRELOAD").filter(|existing| !existing.is_empty()) {
        list.push(":");
        list.push(existing);
    }
    Ok(list)
}
