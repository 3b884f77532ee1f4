//! `cargo xtask bench [NAME]`: one file for each benchmark.

pub mod workloads;

use anyhow::Result;

/// Run a benchmark
#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    name: Option<Name>,
}

#[derive(Debug, clap::Subcommand)]
enum Name {}

pub fn run(args: Args) -> Result<()> {
    let Some(name) = args.name else {
        anyhow::bail!("name a benchmark");
    };
    match name {}
}
