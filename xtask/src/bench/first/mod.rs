//! What the service gains on work that it has never seen: scans, new scripts and first starts.

mod machine;
mod rows;

use std::time::Duration;

use anyhow::Result;

use self::machine::Machine;
use super::testbed::TRAINING_LAUNCHES;
use super::trial::{self, Cell, Trials};

/// The stall that the service removes from a first scan, a new script and a program's first start
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The rows to measure, or their groups: scans, large, scripts, starts [default: all]
    #[arg(long = "row", value_name = "NAME")]
    rows: Vec<String>,

    /// How long the processes of `late-import` and `late-again` run before they import
    #[arg(long, value_name = "TIME", default_value = "12s", value_parser = humantime::parse_duration)]
    idle: Duration,

    #[command(flatten)]
    options: trial::Options,
}

pub fn run(args: Args) -> Result<()> {
    let rows = rows::named(&args.rows)?;
    let mut trials = Trials::open("first", args.options, None)?;
    let mut cells = vec![];
    for row in rows {
        let machine = Machine::attach(trials.options.disk, &row.job)?;
        let mut cell = Cell::new(&row.name, "first", row.name.clone());
        for run in 1..=trials.options.runs {
            trials.baseline(&row.name, run, || machine.launch(&row.job, Duration::ZERO))?;
            let service = trials.start_service(&row.name, run, &machine.scope)?;
            for _ in 0..TRAINING_LAUNCHES {
                for lesson in &row.lessons {
                    machine.launch::<1>(lesson, args.idle)?;
                    trials.pause();
                }
            }
            trials.sample(&mut cell, Some(&service), || {
                machine.launch(&row.job, args.idle)
            })?;
            service.stop()?;
        }
        cells.push(cell);
    }
    trials.report(&cells)
}
