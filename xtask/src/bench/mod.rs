//! `cargo xtask bench [NAME]`: one file for each benchmark.

mod ablation;
mod agent;
mod boot;
mod changes;
mod cost;
mod day;
mod deployed;
mod disks;
mod first;
mod footprint;
mod harm;
mod hints;
mod launch;
mod lazy;
mod model;
mod overhead;
mod pack;
mod papers;
mod predictors;
mod remote;
mod score;
mod sequence;
mod service;
pub mod simulation;
mod simulator;
mod soak;
pub mod testbed;
mod throughput;
mod train;
mod trial;
pub mod workloads;

use anyhow::Result;

/// Run a benchmark; without a name, cold launches on each disk with each prefetcher
#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(subcommand)]
    name: Option<Name>,

    #[command(flatten)]
    launch: launch::Args,
}

#[derive(Debug, clap::Subcommand)]
enum Name {
    Ablation(ablation::Args),
    Day(day::Args),
    Disks(disks::Args),
    Cost(cost::Args),
    Sequence(sequence::Args),
    Harm(harm::Args),
    Hints(hints::Args),
    Overhead(overhead::Args),
    Footprint(footprint::Args),
    Train(train::Args),
    Predictors(predictors::Args),
    Boot(boot::Args),
    Service(service::Args),
    Changes(changes::Args),
    First(first::Args),
    Launcher(deployed::launcher::Args),
    Kubernetes(deployed::kubernetes::Args),
    Lazy(lazy::Args),
    Remote(remote::Args),
    Soak(soak::Args),
    Throughput(throughput::Args),
    Simulation(simulation::Args),
    Simulator(simulator::Args),
    Model(model::Args),
    Papers(papers::Args),
}

pub fn run(args: Args) -> Result<()> {
    let Some(name) = args.name else {
        return launch::run(args.launch);
    };
    match name {
        Name::Ablation(args) => ablation::run(args),
        Name::Day(args) => day::run(args),
        Name::Disks(args) => disks::run(args),
        Name::Cost(args) => cost::run(args),
        Name::Sequence(args) => sequence::run(args),
        Name::Harm(args) => harm::run(args),
        Name::Hints(args) => hints::run(args),
        Name::Overhead(args) => overhead::run(args),
        Name::Footprint(args) => footprint::run(args),
        Name::Train(args) => train::run(args),
        Name::Predictors(args) => predictors::run(args),
        Name::Boot(args) => boot::run(args),
        Name::Service(args) => service::run(args),
        Name::Changes(args) => changes::run(args),
        Name::First(args) => first::run(args),
        Name::Launcher(args) => deployed::launcher::run(args),
        Name::Kubernetes(args) => deployed::kubernetes::run(args),
        Name::Lazy(args) => lazy::run(args),
        Name::Remote(args) => remote::run(args),
        Name::Soak(args) => soak::run(args),
        Name::Throughput(args) => throughput::run(args),
        Name::Simulation(args) => simulation::run(args),
        Name::Simulator(args) => simulator::run(args),
        Name::Model(args) => model::run(args),
        Name::Papers(args) => papers::run(args),
    }
}
