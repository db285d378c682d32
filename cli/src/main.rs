//! The `far` command. Each subcommand has a module of its own.

mod replay;
mod run;
mod serve;
mod status;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Run a Linux program in less memory than it needs.
#[derive(Parser)]
#[command(name = "far", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program, keeping only part of its memory in RAM
    Run(run::Args),
    /// Lend this machine's RAM to the jobs of others
    Serve(serve::Args),
    /// Show how full a memory node is, and who uses it
    Status(status::Args),
    /// Compare policies on a recorded trace
    Replay(replay::Args),
}

fn main() -> ExitCode {
    // As with `env`, the failures of `far run` itself must not look like the program's.
    let is_run = std::env::args_os().nth(1).is_some_and(|word| word == "run");
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if error.use_stderr() && is_run => {
            let _ = error.print();
            return ExitCode::from(run::OWN_FAILURE);
        }
        Err(error) => error.exit(),
    };
    let result = match cli.command {
        Command::Run(args) => run::main(args),
        Command::Serve(args) => serve::main(args),
        Command::Status(args) => status::main(args),
        Command::Replay(args) => replay::main(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("far: {error:#}");
        ExitCode::from(if is_run { run::OWN_FAILURE } else { 1 })
    })
}
