//! What is left of the service's gain once files move or change: containers and upgrades.

mod container;
mod machine;
mod rows;
mod situation;

use anyhow::Result;
use clap::ValueEnum;

use self::machine::Machine;
use self::rows::Row;
use super::testbed::TRAINING_LAUNCHES;
use super::trial::{self, Cell, Trials};

/// The stall that the service removes in containers, and after upgrades
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The rows to measure [default: all]
    #[arg(long = "row", value_name = "NAME")]
    rows: Vec<Row>,

    #[command(flatten)]
    options: trial::Options,
}

pub fn run(args: Args) -> Result<()> {
    let mut trials = Trials::open("changes", args.options)?;
    let mut machine = Machine::attach(trials.options.disk)?;
    let rows = match args.rows.as_slice() {
        [] => Row::value_variants(),
        chosen => chosen,
    };
    let mut cells = vec![];
    for &row in rows {
        cells.extend(measure(&mut trials, &mut machine, row)?);
    }
    trials.report(&cells)
}

fn measure(trials: &mut Trials, machine: &mut Machine, row: Row) -> Result<[Cell; 2]> {
    let (lesson, measured) = row.launches();
    let labels = match row {
        Row::TwoImages => ["one image", "the other"],
        _ => ["first", "next"],
    };
    let mut cells = [0, 1].map(|it| Cell::new(row, labels[it], format!("{:?}", measured[it])));
    for run in 1..=trials.options.runs {
        for situation in measured {
            trials.baseline(&format!("{situation:?}"), run, || machine.launch(situation))?;
        }
        let service = trials.start_service(row, run, &machine.scope.group)?;
        for &situation in lesson.iter().cycle().take(TRAINING_LAUNCHES * lesson.len()) {
            let [launch] = machine.launch(situation)?;
            eprintln!("xtask: {row}: a lesson took {:.2} s", launch.seconds);
            trials.pause();
        }
        for (cell, situation) in cells.iter_mut().zip(measured) {
            trials.sample(cell, Some(&service), || machine.launch(situation))?;
        }
        service.stop()?;
    }
    Ok(cells)
}
