//! `cargo xtask fleet`: the Spark job, checked in local mode or measured on a small cluster.

mod cluster;
mod hosts;
mod local;
mod quality;
mod scale;
mod spark;

use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use self::hosts::Recordings;
use self::spark::Spark;
use crate::bench::testbed::{self, Testbed};
use crate::bench::{simulation, workloads};
use crate::project;
use crate::shell::Run;

/// Install Spark, start a master and two workers on loopback, and measure the job in `fleet/`
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only lint the job, and check it and the manual's queries in Spark's local mode
    #[arg(long, conflicts_with = "parts")]
    local: bool,

    /// What to measure [default: all]
    #[arg(long = "part", value_name = "NAME")]
    parts: Vec<Part>,

    #[command(flatten)]
    testbed: testbed::Options,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    /// The job's table against one trained on all traces together, in simulation
    Quality,
    /// The job's result when a worker is killed
    Kill,
    /// The job's time from 20 to 200 hosts
    Scale,
    /// A new machine's first launch
    Launch,
}

pub fn run(args: Args) -> Result<()> {
    let tools = spark::install()?;
    if args.local {
        return local::check(&tools);
    }
    let testbed = Testbed::open(args.testbed)?;
    let wanted = |part| args.parts.is_empty() || args.parts.contains(&part);
    if [Part::Quality, Part::Kill, Part::Scale]
        .into_iter()
        .any(wanted)
    {
        let all: Vec<_> = workloads::ALL.iter().collect();
        let recordings = Recordings::load(&testbed.training_traces(&all)?)?;
        let mut spark = Spark::new(&tools, &project::forefetch()?)?;
        let cluster = cluster::Cluster::start(&mut spark)?;
        if wanted(Part::Quality) {
            let tests = simulation::record_tests(&testbed, &all)?;
            let tests: Vec<_> = all.iter().map(|it| tests.join(it.name)).collect();
            quality::measure(&spark, &recordings, &Recordings::load(&tests)?)?;
        }
        if wanted(Part::Scale) {
            scale::measure(&spark, &recordings)?;
        }
        if wanted(Part::Kill) {
            cluster.check_killed_worker(&spark, &recordings)?;
        }
    }
    if wanted(Part::Launch) {
        let mut bench = Command::new(std::env::current_exe()?);
        bench.args(["bench", "changes", "--row", "fleet"]).run()?;
    }
    Ok(())
}
