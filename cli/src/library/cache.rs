//! Putting the library where the loader can map it and no other user can change it.

use std::fs::{self, Permissions};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, iter};

use anyhow::{Context, Result};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;

/// The start of the name of a directory of ours in a place that all users share.
const PREFIX: &str = "far-library-";
const SHARED_PLACES: [&str; 3] = ["/var/tmp", "/tmp", "/dev/shm"];

/// Returns the path of a file with these bytes, which it writes unless an earlier run has.
pub fn place(digest: &str, bytes: &[u8]) -> Result<PathBuf> {
    let name = format!("libfar_preload-{digest}.so");
    let own = own_places().into_iter().filter_map(|place| make_directory(&place.join("far")));
    let shared =
        SHARED_PLACES.into_iter().filter_map(|place| directory_among_others(place.as_ref()));
    own.chain(shared).find_map(|directory| put(&directory, &name, bytes).ok()).context(
        "found nowhere to put far's library; set XDG_CACHE_HOME to a directory that only you can \
         write to, without spaces or colons in its path and not mounted noexec",
    )
}

/// The same for a library whose own path will not do.
pub fn place_copy(library: &Path) -> Result<PathBuf> {
    let bytes = fs::read(library).with_context(|| format!("cannot read {library:?}"))?;
    let mut digest = DefaultHasher::new();
    digest.write(&bytes);
    place(&format!("{:016x}", digest.finish()), &bytes)
}

fn own_places() -> Vec<PathBuf> {
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    // Root's jobs may change user and then exec, and other users cannot enter root's home.
    let system = geteuid().is_root().then(|| "/var/cache".into());
    let home = variable("HOME").map(|home| home.join(".cache"));
    [variable("XDG_CACHE_HOME"), system, home].into_iter().flatten().collect()
}

/// The real path of `directory`, if a library below it can be loaded and is safe from other users.
fn vetted(directory: &Path) -> Option<PathBuf> {
    let real = directory.canonicalize().ok()?;
    let is_safe = |step: &Path| {
        step.metadata().is_ok_and(|about| {
            let is_guarded = about.mode() & 0o022 == 0 || about.mode() & libc::S_ISVTX != 0;
            is_guarded && [0, geteuid().as_raw()].contains(&about.uid())
        })
    };
    let can_execute = !statvfs(&real).ok()?.flags().contains(FsFlags::ST_NOEXEC);
    (can_execute && super::fits_in_list(&real) && real.ancestors().all(is_safe)).then_some(real)
}

fn is_ours_alone(path: &Path) -> bool {
    let about = path.symlink_metadata();
    about.is_ok_and(|about| about.uid() == geteuid().as_raw() && about.mode() & 0o022 == 0)
}

/// Makes what is missing of `path`, but only below a directory that passes.
fn make_directory(path: &Path) -> Option<PathBuf> {
    if !path.exists() {
        let parent = path.parent()?;
        if parent.exists() { vetted(parent) } else { make_directory(parent) }?;
        if fs::create_dir(path).is_ok() {
            fs::set_permissions(path, Permissions::from_mode(0o755)).ok()?;
        }
    }
    vetted(path).filter(|real| is_ours_alone(real))
}

/// The directory with an unpredictable name that an earlier run made in `place`, or a new one.
fn directory_among_others(place: &Path) -> Option<PathBuf> {
    let place = vetted(place)?;
    let entries = fs::read_dir(&place).into_iter().flatten().flatten();
    let named =
        entries.filter(|it| it.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes()));
    let fresh = iter::once_with(|| {
        let mode = Permissions::from_mode(0o755);
        tempfile::Builder::new().prefix(PREFIX).permissions(mode).tempdir_in(&place)
    });
    let mut all = named.map(|entry| entry.path()).chain(fresh.flatten().map(|new| new.keep()));
    all.find(|path| path.is_dir() && is_ours_alone(path))
}

/// The file gets its name only when it is whole, so runs at the same time do no harm.
fn put(directory: &Path, name: &str, bytes: &[u8]) -> io::Result<PathBuf> {
    let path = directory.join(name);
    if !is_ours_alone(&path) || path.metadata()?.len() != bytes.len() as u64 {
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(bytes)?;
        file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
    }
    Ok(path)
}
