//! Benchmarks of the stores. Each compares things that it measures in the same run.

mod checksums;
mod transport;
mod utilisation;

use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    part: Option<Part>,
}

#[derive(clap::Subcommand)]
enum Part {
    /// A node over loopback against bare TCP, and its CPU time for each page
    Transport,
    /// What pages, slabs and static allocation make of real programs' traces
    Utilisation,
    /// What checking pages costs a scan
    Checksums,
    #[command(hide = true)]
    Scan,
}

pub fn main(args: &Args) -> Result<()> {
    match args.part {
        Some(Part::Transport) => transport::main(),
        Some(Part::Utilisation) => utilisation::main(),
        Some(Part::Checksums) => checksums::main(),
        Some(Part::Scan) => checksums::scan(),
        None => {
            transport::main().and_then(|()| utilisation::main()).and_then(|()| checksums::main())
        }
    }
}
