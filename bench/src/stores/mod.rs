//! Benchmarks of the stores. Each compares things that it measures in the same run.

mod protection;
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
    /// What encrypting them costs it
    Encryption,
    #[command(hide = true)]
    Scan,
}

pub fn main(args: &Args) -> Result<()> {
    match args.part {
        Some(Part::Transport) => transport::main(),
        Some(Part::Utilisation) => utilisation::main(),
        Some(Part::Checksums) => protection::main("--checksums"),
        Some(Part::Encryption) => protection::main("--encrypt"),
        Some(Part::Scan) => protection::scan(),
        None => {
            transport::main().and_then(|()| utilisation::main())?;
            ["--checksums", "--encrypt"].into_iter().try_for_each(protection::main)
        }
    }
}
