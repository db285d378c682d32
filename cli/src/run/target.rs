//! Programs that ignore `LD_PRELOAD`.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::abi::{EM_X86_64, PT_INTERP};
use elf::endian::AnyEndian;
use nix::unistd::{AccessFlags, access, getgid, getuid};

/// Says so if `program` will run without far memory.
pub fn warning(program: &OsStr) -> Option<String> {
    let path = locate(program)?;
    let kind = privileged(&path).or_else(|| unloadable(&path))?;
    Some(format!("{path:?} is {kind}, so it ignores the preload and all its memory stays local"))
}

fn locate(program: &OsStr) -> Option<PathBuf> {
    if program.as_encoded_bytes().contains(&b'/') {
        return Some(program.into());
    }
    let runnable = |path: &PathBuf| path.is_file() && access(path, AccessFlags::X_OK).is_ok();
    env::split_paths(&env::var_os("PATH")?).map(|directory| directory.join(program)).find(runnable)
}

fn privileged(path: &Path) -> Option<&'static str> {
    let file = path.metadata().ok()?;
    let sets = |bit: u32, to: u32, from: u32| file.mode() & bit != 0 && to != from;
    let setuid = sets(libc::S_ISUID, file.uid(), getuid().as_raw()).then_some("setuid");
    setuid.or(sets(libc::S_ISGID, file.gid(), getgid().as_raw()).then_some("setgid"))
}

fn unloadable(path: &Path) -> Option<&'static str> {
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    let elf = ElfStream::<AnyEndian, _>::open_stream(file).ok()?;
    if elf.ehdr.e_machine != EM_X86_64 {
        return Some("not an x86-64 program");
    }
    elf.segments().iter().all(|segment| segment.p_type != PT_INTERP).then_some("statically linked")
}
