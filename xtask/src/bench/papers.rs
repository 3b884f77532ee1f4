//! The claims of the papers that forefetch builds on, tried on a trace of today.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use serde_json::{Value, json};

use super::testbed::{self, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::project;
use crate::report::{self, percent};
use crate::shell::Run;

const LAUNCHES: usize = 60;
const PREFETCHERS: [&str; 4] = ["none", "graph", "ppm", "auto"];
const SUCCESSORS: [&str; 3] = ["first-successor", "fss", "last-successor"];

/// The papers' claims, on a recorded session of the benchmark's programs or on any trace
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Use this trace, and record nothing
    #[arg(long)]
    trace: Option<PathBuf>,

    /// The programs of the session [default: all]
    #[arg(long, value_delimiter = ',', value_parser = workloads::named, conflicts_with = "trace")]
    workloads: Vec<&'static Workload>,

    /// The cache sizes, each twice the one before
    #[arg(long, default_value = "16MiB,32MiB,64MiB,128MiB,256MiB,512MiB")]
    caches: String,

    /// The devices to simulate
    #[arg(long, value_delimiter = ',', default_value = "network,hdd")]
    disks: Vec<Speed>,

    #[command(flatten)]
    testbed: testbed::Options,
}

pub fn run(mut args: Args) -> Result<()> {
    if args.workloads.is_empty() {
        args.workloads.extend(&workloads::ALL);
    }
    let (trace, table) = match args.trace {
        Some(trace) => (trace, None),
        None => {
            let testbed = Testbed::open(args.testbed)?;
            let table = testbed.auto_table(&args.workloads)?;
            (record_session(&testbed, &args.workloads)?, Some(table))
        }
    };
    let binary = project::forefetch()?;
    let mut simulated = serde_json::Map::new();
    for speed in args.disks {
        let mut simulate = command(&binary, "simulate", &trace, &PREFETCHERS);
        simulate.args(["--charge-model", "--cache", &args.caches]);
        simulate.args(table.iter().flat_map(|it| [Path::new("--table"), it]));
        let results = results(simulate.arg(format!("--device={speed}")))?;
        println!("### On `{speed}`\n");
        show_caches(&results, args.caches.split(',').count());
        simulated.insert(speed.to_string(), results.into());
    }
    let mut evaluate = command(&binary, "evaluate", &trace, &SUCCESSORS);
    let scores = results(evaluate.arg("--alpha=0,0.5,1"))?;
    show_successors(&scores);
    report::json(
        "papers",
        &json!({ "simulated": simulated, "evaluated": scores }),
    )
}

/// One shell that starts the programs in a random order, on either input, a second apart.
fn record_session(testbed: &Testbed, workloads: &[&Workload]) -> Result<PathBuf> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut line = || {
        let workload = workloads[random.usize(..workloads.len())];
        let words = if random.bool() {
            workload.training()
        } else {
            workload.test()
        };
        format!(r#""$@" '{}'"#, words.join("' '"))
    };
    let script = [(); LAUNCHES].map(|()| line()).join(" && sleep 1 && ");
    let names: Vec<&str> = workloads.iter().map(|it| it.name).collect();
    let trace = testbed.recordings("session")?.join(names.join("-"));
    testbed.record(
        &testbed.attach_for_recording()?,
        &trace,
        &["sh", "-c", &script, "sh"],
        &[],
    )?;
    Ok(trace)
}

fn command(binary: &Path, subcommand: &str, trace: &Path, predictors: &[&str]) -> Command {
    let mut command = Command::new(binary);
    command.args([subcommand, "--json"]).arg(trace);
    command.args(predictors.iter().map(|spec| format!("--predictor={spec}")));
    command
}

fn results(command: &mut Command) -> Result<Vec<Value>> {
    let mut report: Value = serde_json::from_str(&command.read()?)?;
    serde_json::from_value(report["results"].take()).context("the report has no results")
}

fn number(result: &Value, key: &str) -> f64 {
    result[key].as_f64().unwrap_or(f64::NAN)
}

/// Each predictor's read wait, and how many times the cache LRU needs to wait or miss as little.
fn show_caches(results: &[Value], sizes: usize) {
    let row = |size: usize| {
        let (none, cache) = (&results[size], number(&results[size], "cache_bytes"));
        let wait = |result| format!("{:.1} s", number(result, "read_wait_s"));
        let times = |result: &Value, key: &str| match (
            result[key].as_f64(),
            result["largest_lru_tried_bytes"].as_f64(),
        ) {
            (Some(bytes), _) => format!("{:.1}×", bytes / cache),
            (None, Some(tried)) => format!(">{:.0}×", tried / cache),
            (None, None) => "∞".to_owned(),
        };
        let cell = |result| {
            let by_misses = times(result, "equivalent_lru_bytes_by_misses");
            format!(
                "{}, {}, {by_misses}",
                wait(result),
                times(result, "equivalent_lru_bytes")
            )
        };
        let others = results[size..].iter().step_by(sizes).skip(1).map(cell);
        let name = ByteSize(cache as u64).display().iec().to_string();
        [name, wait(none)].into_iter().chain(others).collect()
    };
    let names = results.iter().step_by(sizes).skip(1);
    let names = names.filter_map(|result| result["predictor"].as_str());
    report::table(
        &Vec::from_iter(["cache", "LRU"].into_iter().chain(names)),
        (0..sizes).map(row),
    );
}

fn show_successors(scores: &[Value]) {
    let row = |name: &str| {
        let own = scores.iter().filter(|score| score["predictor"] == name);
        let rates = own.map(|score| percent(number(score, "effective_success_rate")));
        [name.to_owned()].into_iter().chain(rates).collect()
    };
    println!("### Effective success rate\n");
    report::table(
        &["predictor", "α = 0", "α = 0.5", "α = 1"],
        SUCCESSORS.map(row),
    );
}
