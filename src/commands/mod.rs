//! The subcommands, one file each: its `Args`, and a `run` that does the wiring and printing.

mod agent;
mod calibrate;
mod doctor;
mod evaluate;
mod exec;
mod explain;
mod forget;
mod groups;
mod hint;
mod import;
mod layout;
mod manual;
mod measure;
mod merge;
mod model;
mod order;
mod pack;
mod push;
mod record;
mod report;
mod run;
mod simulate;
mod stats;
mod status;
mod top;
mod train;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Learns which files this machine is about to read, and loads them first.
#[derive(Debug, Parser)]
#[command(name = "forefetch", version)]
pub struct Cli {
    /// Log more: once for what is going on, twice for the probe's diagnostics too
    #[arg(short, long, global = true, action = clap::ArgAction::Count)]
    pub verbose: u8,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    Measure(measure::Args),
    Run(run::Args),
    Record(record::Args),
    Import(import::Args),
    Stats(stats::Args),
    Train(train::Args),
    Pack(pack::Args),
    Merge(merge::Args),
    Exec(exec::Args),
    Order(order::Args),
    Layout(layout::Args),
    Evaluate(evaluate::Args),
    Simulate(simulate::Args),
    Model(model::Args),
    Calibrate(calibrate::Args),
    Groups(groups::Args),
    Report(report::Args),
    Agent(agent::Args),
    Push(push::Args),
    Hint(hint::Args),
    Status(status::Args),
    Top(top::Args),
    Explain(explain::Args),
    Doctor(doctor::Args),
    Forget(forget::Args),
    #[command(hide = true)]
    Manual(manual::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        match self {
            Self::Measure(args) => measure::run(args),
            Self::Run(args) => run::run(args),
            Self::Record(args) => record::run(args),
            Self::Import(args) => import::run(args),
            Self::Stats(args) => stats::run(args),
            Self::Train(args) => train::run(args),
            Self::Pack(args) => pack::run(args),
            Self::Merge(args) => merge::run(args),
            Self::Exec(args) => Ok(exec::run(args)),
            Self::Order(args) => order::run(args),
            Self::Layout(args) => layout::run(args),
            Self::Evaluate(args) => evaluate::run(args),
            Self::Simulate(args) => simulate::run(args),
            Self::Model(args) => model::run(args),
            Self::Calibrate(args) => calibrate::run(args),
            Self::Groups(args) => groups::run(args),
            Self::Report(args) => report::run(args),
            Self::Agent(args) => agent::run(args),
            Self::Push(args) => push::run(args),
            Self::Hint(args) => hint::run(args),
            Self::Status(args) => status::run(args),
            Self::Top(args) => top::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Doctor(args) => doctor::run(args),
            Self::Forget(args) => forget::run(args),
            Self::Manual(args) => manual::run(args, Cli::command),
        }
    }
}
