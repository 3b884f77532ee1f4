//! The `forefetch` command: arguments in, one of the libraries' jobs done, a report out.

mod caller;
mod child;
mod commands;
mod device;
mod input;
mod logging;
mod output;
mod scope;
mod service;
mod socket;
mod units;

use std::process::ExitCode;

use clap::Parser;

/// Learns which files this machine is about to read, and loads them first.
#[derive(Debug, Parser)]
#[command(name = "forefetch", version)]
struct Cli {
    /// Log more: once for what is going on, twice for the probe's diagnostics too
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    verbose: u8,

    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::init(cli.verbose);
    match cli.command.run() {
        Ok(code) => code,
        Err(error) if error.is::<output::Closed>() => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}
