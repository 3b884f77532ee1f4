//! `forefetch push`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::socket::SocketArg;

/// Swap the running agent's table (needs root)
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A table from `train`
    #[arg(required_unless_present = "empty")]
    table: Option<PathBuf>,

    /// Push an empty table, which stops prefetching
    #[arg(long, conflicts_with = "table")]
    empty: bool,

    #[command(flatten)]
    socket: SocketArg,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let table = args
        .table
        .as_deref()
        .map(store::table::load)
        .transpose()?
        .unwrap_or_default();
    agent::client::push(&args.socket.path, &table)?;
    match table.is_empty() && !table.is_auto() {
        true => log::info!("the agent's table is empty, so it prefetches nothing"),
        false => log::info!("the agent now runs a table of {} paths", table.files.len()),
    }
    Ok(ExitCode::SUCCESS)
}
