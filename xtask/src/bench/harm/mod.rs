//! What forefetch costs where it cannot help.

mod decoys;
mod memory;
mod wrong;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::ValueEnum;
use engine::tuning::plan::MAX_HITS;
use serde::Serialize;

use super::score::Score;
use super::testbed::{self, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::report;

/// The slowdown with a wrong table, and with too little memory
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The cases to measure
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "wrong,diverging,changing,memory"
    )]
    cases: Vec<Case>,

    /// The programs to launch [default: gcc, pdflatex and script]
    #[arg(long, value_delimiter = ',', value_parser = workloads::named)]
    workloads: Vec<&'static Workload>,

    /// The disks to launch from [default: network, and for wrong tables also hdd]
    #[arg(long, value_delimiter = ',')]
    disks: Vec<Speed>,

    /// Rounds with and without the agent, with too little memory
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    #[command(flatten)]
    testbed: testbed::Options,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Case {
    /// Every prediction names a file that is not needed
    Wrong,
    /// The same, after each launch's first eight files
    Diverging,
    /// A learned program reads six of its files, and then others each time
    Changing,
    /// A memory limit leaves room for half of what the program reads
    Memory,
}

pub fn run(args: Args) -> Result<()> {
    let testbed = Testbed::open(args.testbed)?;
    let (mut all, mut few) = (args.workloads.clone(), args.workloads);
    if all.is_empty() {
        all.extend(&workloads::ALL);
        few.extend(
            ["gcc", "pdflatex", "script"]
                .into_iter()
                .flat_map(workloads::named),
        );
    }
    let table = testbed.auto_table(&all)?;
    let (mut results, mut scores) = (Vec::new(), Vec::new());
    for case in args.cases {
        let (title, usual): (_, &[Speed]) = match case {
            Case::Wrong => ("A wholly wrong table", &[Speed::Network, Speed::Hdd]),
            Case::Diverging => (
                "A table that is right at first",
                &[Speed::Network, Speed::Hdd],
            ),
            Case::Changing => (
                "A program that reads other files each time",
                &[Speed::Network, Speed::Hdd],
            ),
            Case::Memory => ("Too little memory", &[Speed::Network]),
        };
        let table = match case {
            Case::Wrong => wrong(&testbed, &table, 0)?,
            Case::Diverging => wrong(&testbed, &table, MAX_HITS.into())?,
            Case::Changing | Case::Memory => table.clone(),
        };
        for &speed in if args.disks.is_empty() {
            usual
        } else {
            &args.disks
        } {
            println!("### {title} on `{speed}`\n");
            let drive = testbed.attach(speed)?;
            if case == Case::Memory {
                let outcomes = memory::measure(&testbed, &drive, &table, &few, args.runs)?;
                memory::print(&outcomes);
                results
                    .push(serde_json::json!({ "case": case, "disk": speed, "programs": outcomes }));
                continue;
            }
            let machine = wrong::Machine::new(&testbed, &drive)?;
            let (series, sources) = match case {
                Case::Changing => machine.with_changing_program()?,
                _ => machine.with_table(&table, &few)?,
            };
            wrong::print(&series);
            scores.push(Score {
                row: format!("{case:?}").to_lowercase(),
                seconds: series.iter().flat_map(|it| &it.with_s).sum(),
                whole_s: series.iter().flat_map(|it| &it.without_s).sum(),
                sources,
            });
            results.push(serde_json::json!({ "case": case, "disk": speed, "programs": series }));
        }
    }
    report::json(
        "harm",
        &serde_json::json!({ "results": results, "scores": scores }),
    )
}

fn wrong(testbed: &Testbed, right: &Path, right_files: usize) -> Result<PathBuf> {
    let drive = testbed.attach(Speed::Local)?;
    let root = drive.cold()?;
    let mut table = store::table::load(right)?;
    decoys::redirect_to_decoys(&mut table, root.path(), right_files)?;
    let path = testbed.path("wrong.table");
    store::table::save(&table, &path)?;
    Ok(path)
}
