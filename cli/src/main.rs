//! The `far` command. Each subcommand has a module of its own.

mod doctor;
mod drain;
mod keys;
mod library;
mod limit;
mod manual;
mod output;
mod processes;
mod replay;
mod run;
mod serve;
mod setup;
mod shared_flags;
mod status;
mod top;
mod usage;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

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
    /// Check that this machine and a store are fit to run jobs
    Doctor(doctor::Args),
    /// Give a user or a group the access to userfaultfd that root has
    Setup(setup::Args),
    /// Watch the running jobs
    Top(top::Args),
    /// Change the budget of a running job
    Limit(limit::Args),
    /// Lend this machine's RAM to the jobs of others
    Serve(serve::Args),
    /// Show how full a memory node is, and who uses it
    Status(status::Args),
    /// Have jobs move their pages off a memory node, so that it can be stopped
    Drain(drain::Args),
    /// List the jobs that have keys in Redis, or clear one
    Keys(keys::Args),
    /// Compare policies and budgets on a recorded trace
    Replay(replay::Args),
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Write the man pages
    ManPages(manual::ManPages),
}

fn main() -> ExitCode {
    // As with `env`, the failures of `far run` itself must not look like the program's.
    let first_word = std::env::args_os().nth(1).unwrap_or_default();
    let is_run = first_word == "run";
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if error.use_stderr() => {
            let subcommand = first_word.to_str().filter(|word| Command::has_subcommand(word));
            eprintln!("far: {}", usage::one_line(&error, subcommand));
            return ExitCode::from(if is_run { run::OWN_FAILURE } else { 2 });
        }
        Err(error) => error.exit(),
    };
    let result = match cli.command {
        Command::Run(args) => run::main(args),
        Command::Doctor(args) => doctor::main(args),
        Command::Setup(args) => setup::main(args),
        Command::Top(args) => top::main(args),
        Command::Limit(args) => limit::main(args),
        Command::Serve(args) => serve::main(args),
        Command::Status(args) => status::main(args),
        Command::Drain(args) => drain::main(args),
        Command::Keys(args) => keys::main(args),
        Command::Replay(args) => replay::main(args),
        Command::Completions(args) => manual::completions(args, Cli::command()),
        Command::ManPages(args) => manual::man_pages(args, Cli::command()),
    };
    result.unwrap_or_else(|error| {
        eprintln!("far: {error:#}");
        ExitCode::from(if is_run { run::OWN_FAILURE } else { 1 })
    })
}
