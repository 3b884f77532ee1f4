//! `forefetch measure`.

mod files;
mod last_words;
mod report;
mod runner;
mod times;

use std::ffi::OsString;
use std::process::ExitCode;

use analyzer::predictors::Spec;
use analyzer::train::{Options, Trainer};
use anyhow::Result;
use engine::table::Table;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use self::files::Files;
use self::report::Report;
use self::runner::Runner;
use self::times::Times;
use crate::output;

/// The first finds the cache as it is, and shows what to evict for the others.
const TRAINING_RUNS: u32 = 3;

/// Would prefetching help here? Time COMMAND cold, prefetched and warm (needs root)
///
/// COMMAND is recorded three times and then timed in each of the three ways, so it must be safe
/// to run again and again. It gets no input, and its output is shown only if it fails. Under sudo it runs as
/// the calling user.
///
/// To make a start cold, the files that COMMAND reads are evicted from the page cache, and nothing
/// else is. Nothing is installed or kept.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How often to time it in each way
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1000))]
    runs: u32,

    /// Report as JSON
    #[arg(long)]
    json: bool,

    /// The program and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let style = ProgressStyle::with_template("{msg:10} {wide_bar} run {pos} of {len}")?;
    let progress = ProgressBar::new((TRAINING_RUNS + 3 * args.runs).into())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let runner = Runner::new(args.command, progress);
    let (table, files) = learn(&runner)?;
    let report = compare(&runner, &table, &files, args.runs)?;
    drop(runner);
    match args.json {
        true => output::json(&report)?,
        false => report.print()?,
    }
    Ok(ExitCode::SUCCESS)
}

fn learn(runner: &Runner) -> Result<(Table, Files)> {
    let mut trainer = Trainer::new(&Spec::default(), Options::default());
    let mut files = Files::default();
    for _ in 0..TRAINING_RUNS {
        files.evict();
        for event in runner.recorded()? {
            trainer.observe(&event);
            files.observe(&event);
        }
    }
    Ok((trainer.finish(), files))
}

/// The three ways take turns, so that a drift of the machine's speed touches all alike.
fn compare(runner: &Runner, table: &Table, files: &Files, runs: u32) -> Result<Report> {
    let (mut cold, mut prefetched, mut warm) = (Vec::new(), Vec::new(), Vec::new());
    let mut fetched = Vec::new();
    let mut eviction = Default::default();
    for _ in 0..runs {
        eviction = files.evict();
        cold.push(runner.plain("cold")?);
        warm.push(runner.plain("warm")?);
        let (time, bytes) = runner.prefetched(table.clone(), || drop(files.evict()))?;
        prefetched.push(time);
        fetched.push(bytes);
    }
    fetched.sort_unstable();
    let times = [cold, prefetched, warm].map(Times::new);
    Ok(Report::new(times, eviction, fetched[fetched.len() / 2]))
}
