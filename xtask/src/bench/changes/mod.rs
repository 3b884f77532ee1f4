//! What is left of the service's gain once files move or change: containers and upgrades.

pub mod container;
pub mod machine;
mod rows;
pub mod scope;
pub mod situation;

use std::fs;
use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use self::machine::Machine;
use self::rows::Row;
use super::day::service::Service;
use super::testbed::TRAINING_LAUNCHES;
use super::trial::{self, Cell, Trials};
use crate::launcher;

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
    let rows = match args.rows.as_slice() {
        [] => Row::value_variants(),
        chosen => chosen,
    };
    let launcher = rows
        .contains(&Row::Exec)
        .then(launcher::build)
        .transpose()?;
    let mut trials = Trials::open("changes", args.options, launcher.as_deref())?;
    let mut machine = Machine::attach(trials.options.disk)?;
    let folder = trials.folder("pack", 1)?;
    if launcher.is_some() || rows.contains(&Row::NewMachine) {
        let pack = machine.record(&trials.binary, &folder)?;
        if let Some(launcher) = &launcher {
            machine.install_launcher(launcher, &pack)?;
        }
    }
    let fleet = trials.folder("tables", 1)?;
    if rows.contains(&Row::Fleet) {
        machine.record_fleet(&trials.binary, &fleet)?;
    }
    let mut cells = vec![];
    for &row in rows {
        let packs = if row == Row::Fleet { &fleet } else { &folder }.join("packs");
        cells.extend(measure(&mut trials, &mut machine, row, &packs)?);
    }
    trials.report(&cells)
}

fn measure(
    trials: &mut Trials,
    machine: &mut Machine,
    row: Row,
    packs: &Path,
) -> Result<Vec<Cell>> {
    let (lesson, measured) = row.launches();
    let labels: &[&str] = match row {
        Row::TwoImages => &["one image", "the other"],
        Row::Exec => &["first"],
        _ => &["first", "next"],
    };
    let baselines = measured.map(|it| it.baseline());
    let cells = labels.iter().zip(baselines);
    let mut cells: Vec<Cell> = cells
        .map(|(label, it)| Cell::new(row, label, format!("{it:?}")))
        .collect();
    for run in 1..=trials.options.runs {
        for situation in baselines {
            trials.baseline(&format!("{situation:?}"), run, || machine.launch(situation))?;
        }
        let folder = trials.folder(row, run)?;
        if matches!(row, Row::NewMachine | Row::Fleet) {
            fs::write(folder.join("config.toml"), format!("packs = [{packs:?}]\n"))?;
        }
        let start = || Service::start(&trials.binary, &folder, &machine.scope.group, None);
        let service = (row != Row::Exec).then(start).transpose()?;
        for &situation in lesson.iter().cycle().take(TRAINING_LAUNCHES * lesson.len()) {
            let [launch] = machine.launch(situation)?;
            eprintln!("xtask: {row}: a lesson took {:.2} s", launch.seconds);
            trials.pause();
        }
        for (cell, situation) in cells.iter_mut().zip(measured) {
            trials.sample(cell, service.as_ref(), || machine.launch(situation))?;
        }
        service.map(Service::stop).transpose()?;
    }
    Ok(cells)
}
