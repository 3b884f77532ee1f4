//! The `forefetch` command: arguments in, one library call, a report out.

mod account;
mod caller;
mod child;
mod commands;
mod destination;
mod device;
mod input;
mod layout;
mod logging;
mod output;
mod scope;
mod service;
mod socket;
mod units;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    let cli = commands::Cli::parse();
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
