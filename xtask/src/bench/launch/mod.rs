//! The headline benchmark: cold launches on each disk, with each prefetcher.

mod contender;
mod preload;
mod series;
mod service;
mod tables;
mod vmtouch;
pub mod wait;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::ValueEnum;

pub use self::contender::{Contender, Launch};
pub use self::series::Series;
pub use self::service::Learned;
pub use self::tables::limit_s;
use super::agent::{Agent, Anticipation};
use super::testbed::{self, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::report;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub struct Args {
    /// The disks to launch from
    #[arg(long, value_delimiter = ',', default_value = "network,hdd,local")]
    disks: Vec<Speed>,

    /// The programs to launch [default: all]
    #[arg(long, value_delimiter = ',', value_parser = workloads::named)]
    workloads: Vec<&'static Workload>,

    /// The prefetchers to compare; `none` and `warm` always run [default: all]
    #[arg(long, value_delimiter = ',')]
    contenders: Vec<Contender>,

    /// Launches of each program with `none`, `warm`, `auto` and `service` [default: 7 on local, 3 on network, 2 on hdd]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,

    /// Launches with the other contenders [default: --runs, or 3 on local, 2 on network, 1 on hdd]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    peer_runs: Option<u32>,

    #[command(flatten)]
    testbed: testbed::Options,
}

/// What to run on every disk.
struct Plan {
    testbed: Testbed,
    workloads: Vec<&'static Workload>,
    contenders: Vec<Contender>,
    tables: BTreeMap<Contender, PathBuf>,
    learned: Option<Learned>,
}

pub fn run(args: Args) -> Result<()> {
    let plan = Plan::prepare(
        Testbed::open(args.testbed)?,
        args.workloads,
        &args.contenders,
    )?;
    let mut means = Vec::new();
    for &speed in &args.disks {
        let (runs, peer_runs) = match speed {
            Speed::Local => (7, 3),
            Speed::Network | Speed::Volume => (3, 2),
            Speed::Hdd | Speed::Seeking | Speed::Restored => (2, 1),
        };
        let peer_runs = args.peer_runs.or(args.runs).unwrap_or(peer_runs);
        let on_disk = plan.run(speed, args.runs.unwrap_or(runs), peer_runs)?;
        let results = tables::Results::new(&on_disk, &plan.workloads, &plan.contenders);
        results.print(speed);
        means.push((speed, results.means()));
        report::json(&format!("launch-{speed}"), &results.json())?;
    }
    tables::print_means(&means, &plan.contenders);
    Ok(())
}

impl Plan {
    fn prepare(
        testbed: Testbed,
        mut workloads: Vec<&'static Workload>,
        chosen: &[Contender],
    ) -> Result<Self> {
        if workloads.is_empty() {
            workloads.extend(&workloads::ALL);
        }
        let mut contenders = Contender::value_variants().to_vec();
        contenders.retain(|it| it.is_baseline() || chosen.is_empty() || chosen.contains(it));
        let mut tables = BTreeMap::new();
        if contenders.iter().any(|it| it.is_agent()) {
            let traces = testbed.training_traces(&workloads)?;
            for &contender in contenders.iter().filter(|it| it.is_agent()) {
                let name = contender.to_string();
                tables.insert(contender, testbed.train(&traces, &name, &name)?);
            }
        }
        if contenders.contains(&Contender::Vmtouch) {
            vmtouch::prepare(&testbed, &workloads)?;
        }
        if contenders.contains(&Contender::Preload) {
            preload::prepare(&testbed)?;
        }
        let learn = || {
            Learned::on(
                &testbed,
                &testbed.attach_for_recording()?,
                "all",
                &workloads,
            )
        };
        Ok(Self {
            learned: (contenders.contains(&Contender::Service).then(learn)).transpose()?,
            testbed,
            workloads,
            contenders,
            tables,
        })
    }

    /// Contenders take turns, so that a drift of the machine's speed touches all alike.
    fn run(&self, speed: Speed, runs: u32, peer_runs: u32) -> Result<Vec<Launch>> {
        let drive = self.testbed.attach(speed)?;
        let mut launches = Vec::new();
        for round in 1..=runs.max(peer_runs) {
            for &contender in &self.contenders {
                let is_peer = !contender.is_baseline() && contender < Contender::Auto;
                // Warm launches follow the cold ones of `none`, which have filled the cache.
                if contender == Contender::Warm || round > if is_peer { peer_runs } else { runs } {
                    continue;
                }
                let start = Instant::now();
                let agent = (self.tables.get(&contender))
                    .map(|table| Agent::start(&self.testbed, table, Anticipation::Off))
                    .transpose()?;
                let series = Series::of(speed, &drive, &self.workloads);
                match self
                    .learned
                    .as_ref()
                    .filter(|_| contender == Contender::Service)
                {
                    Some(learned) => launches.extend(learned.take(&self.testbed, &series)?),
                    None => {
                        for one in series {
                            launches.extend(one.take(&self.testbed, contender, agent.as_ref())?);
                        }
                    }
                }
                let seconds = start.elapsed().as_secs();
                eprintln!("xtask: {speed}, round {round}, {contender}: {seconds} s");
            }
        }
        Ok(launches)
    }
}
