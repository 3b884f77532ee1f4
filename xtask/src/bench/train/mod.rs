//! The speed and memory of `forefetch train` or `report`, on a short and a long trace of each shape.

mod synthetic;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;
use store::trace::Trace;

use self::synthetic::Shape;
use crate::guard::Scratch;
use crate::project;
use crate::report::{self, MIB};
use crate::undo::Undo;

/// Training speed and memory, from 10 to 100 million events
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The lengths of the traces, in millions of events
    #[arg(long, value_delimiter = ',', default_value = "10,100", value_parser = clap::value_parser!(u64).range(1..=10_000))]
    millions: Vec<u64>,

    /// The kinds of trace [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    shape: Vec<Shape>,

    /// Repeatable
    #[arg(long, default_value = "auto")]
    predictor: Vec<String>,

    /// Time `report` in place of `train`
    #[arg(long, conflicts_with = "predictor")]
    report: bool,

    /// Only make the traces, which are kept for later runs
    #[arg(long)]
    prepare: bool,
}

#[derive(Serialize)]
struct Row {
    shape: Shape,
    predictor: String,
    events: u64,
    wall_s: f64,
    cpu_s: f64,
    peak_bytes: u64,
    /// The time for each event, against that of the first length.
    relative_cost: f64,
}

pub fn run(args: Args) -> Result<()> {
    let binary = project::forefetch()?;
    let shapes = match args.shape.is_empty() {
        true => Shape::value_variants(),
        false => &args.shape,
    };
    let mut rows = Vec::new();
    for &shape in shapes {
        let traces = args.millions.iter().map(|&length| shape.trace(length));
        let traces: Vec<PathBuf> = traces.collect::<Result<_>>()?;
        for predictor in args.predictor.iter().filter(|_| !args.prepare) {
            let mut first_cost = None;
            for trace in &traces {
                let mut row = time(&binary, trace, shape, predictor, args.report)?;
                let cost = row.wall_s / row.events as f64;
                row.relative_cost = cost / *first_cost.get_or_insert(cost);
                rows.push(row);
            }
        }
    }
    if args.prepare {
        return Ok(());
    }
    let header = [
        "trace",
        "predictor",
        "events",
        "wall",
        "CPU",
        "events/s",
        "time an event",
        "peak memory",
    ];
    report::table(&header, rows.iter().map(Row::cells));
    report::json(if args.report { "report" } else { "train" }, &rows)
}

impl Row {
    fn cells(&self) -> Vec<String> {
        let millions = self.events as f64 / 1e6;
        vec![
            self.shape.name().into(),
            self.predictor.clone(),
            format!("{millions:.0} M"),
            format!("{:.1} s", self.wall_s),
            format!("{:.1} s", self.cpu_s),
            format!("{:.1} M", millions / self.wall_s),
            format!("{:.2}×", self.relative_cost),
            format!("{:.0} MiB", self.peak_bytes as f64 / MIB),
        ]
    }
}

fn time(binary: &Path, trace: &Path, shape: Shape, predictor: &str, report: bool) -> Result<Row> {
    let events = Trace::open(&[trace.to_owned()])?.rows();
    let scratch = Scratch::new()?;
    let mut command = Command::new(binary);
    match report {
        true => command.arg("report"),
        false => command.args(["train", "--predictor", predictor]),
    };
    command
        .arg(trace)
        .arg("-o")
        .arg(scratch.join("output"))
        .stdout(Stdio::null());
    let start = Instant::now();
    let usage = usage(&mut command)?;
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Row {
        shape,
        predictor: predictor.into(),
        events,
        wall_s: start.elapsed().as_secs_f64(),
        cpu_s: seconds(usage.ru_utime) + seconds(usage.ru_stime),
        peak_bytes: usage.ru_maxrss as u64 * 1024,
        relative_cost: 1.0,
    })
}

/// Runs `command`, and returns what it alone has used.
fn usage(command: &mut Command) -> Result<libc::rusage> {
    let child = command.spawn()?;
    let on_signal = Undo::ending(&child);
    let mut status = 0;
    // SAFETY: rusage is plain numbers, for which zero is valid.
    let mut usage: libc::rusage = unsafe { std::mem::zeroed() };
    // SAFETY: both pointers are to live locals, and nothing else waits for this child.
    let waited = unsafe { libc::wait4(child.id() as i32, &mut status, 0, &mut usage) };
    ensure!(waited > 0, std::io::Error::last_os_error());
    on_signal.cancel();
    ensure!(status == 0, "forefetch failed");
    Ok(usage)
}
