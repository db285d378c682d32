//! `far completions` and `far man-pages`, both made from the definitions of the flags.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Completions {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

#[derive(clap::Args)]
pub struct ManPages {
    /// Where to write them
    directory: PathBuf,
}

pub fn completions(Completions { shell }: Completions, mut far: Command) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut far, "far", &mut script);
    crate::output::print(&String::from_utf8(script)?)?;
    Ok(ExitCode::SUCCESS)
}

pub fn man_pages(ManPages { directory }: ManPages, far: Command) -> Result<ExitCode> {
    fs::create_dir_all(&directory)
        .and_then(|()| clap_mangen::generate_to(far, &directory))
        .with_context(|| format!("cannot write to {directory:?}"))?;
    Ok(ExitCode::SUCCESS)
}
