//! The simulator's read wait against the one that the main benchmark measures.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::testbed::{self, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::shell::Run;
use crate::stats::median;
use crate::{project, report};

/// Simulated read wait against that of the latest `cargo xtask bench`, with and without the agent
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disks to compare on
    #[arg(long, value_delimiter = ',', default_value = "network,hdd")]
    disks: Vec<Speed>,

    #[command(flatten)]
    testbed: testbed::Options,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
struct Figures {
    read_wait_s: f64,
    #[serde(alias = "disk_requests")]
    requests: f64,
}

#[derive(Deserialize)]
struct Launch {
    workload: String,
    contender: String,
    #[serde(flatten)]
    figures: Figures,
}

/// Without prefetching, and with it.
type Both = [Figures; 2];

pub fn run(args: Args) -> Result<()> {
    let testbed = Testbed::open(args.testbed)?;
    let measured = args.disks.iter().map(|&speed| {
        measured(speed).with_context(|| {
            format!("no results for {speed}; run `cargo xtask bench --disks {speed}` first")
        })
    });
    let measured: Vec<_> = measured.collect::<Result<_>>()?;
    let mut launched: Vec<&Workload> = workloads::ALL.iter().collect();
    launched.retain(|it| measured.iter().flatten().any(|(name, _)| *name == it.name));
    let table = testbed.auto_table(&launched)?;
    let traces = record_tests(&testbed, &launched)?;
    for (&speed, measured) in args.disks.iter().zip(measured) {
        let line = |(name, both)| {
            Ok((
                name,
                both,
                simulate(&testbed, &traces.join(name), &table, speed)?,
            ))
        };
        show(
            speed,
            measured.into_iter().map(line).collect::<Result<_>>()?,
        )?;
    }
    Ok(())
}

/// Returns the folder that has a trace of each workload, under its name.
pub fn record_tests(testbed: &Testbed, workloads: &[&Workload]) -> Result<PathBuf> {
    let (folder, drive) = (
        testbed.recordings("tests")?,
        testbed.attach_for_recording()?,
    );
    for workload in workloads {
        testbed.record(&drive, &folder.join(workload.name), &[], &workload.test())?;
    }
    Ok(folder)
}

/// The medians of each workload that the main benchmark has launched with `none` and `auto`.
fn measured(speed: Speed) -> Result<Vec<(&'static str, Both)>> {
    let path = project::data()?.join(format!("results/launch-{speed}.json"));
    let mut results: Value = serde_json::from_slice(&fs::read(path)?)?;
    let launches: Vec<Launch> = serde_json::from_value(results["launches"].take())?;
    let figures = |workload: &str, contender: &str| {
        let own =
            (launches.iter()).filter(|it| it.workload == workload && it.contender == contender);
        own.clone().next().map(|_| Figures {
            read_wait_s: median(own.clone().map(|it| it.figures.read_wait_s)),
            requests: median(own.map(|it| it.figures.requests)),
        })
    };
    let both =
        |&Workload { name, .. }| Some((name, [figures(name, "none")?, figures(name, "auto")?]));
    let measured: Vec<_> = workloads::ALL.iter().filter_map(both).collect();
    ensure!(!measured.is_empty(), "`auto` was not among the contenders");
    Ok(measured)
}

/// With the built-in profile of the disk, and nothing else said about it.
fn simulate(testbed: &Testbed, trace: &Path, table: &Path, speed: Speed) -> Result<Both> {
    let report = (testbed.forefetch("simulate").arg(trace))
        .args([
            "--json",
            "--no-equivalent",
            "--no-anticipate",
            "--predictor=none",
        ])
        .arg(format!("--device={speed}"))
        .arg("--table")
        .arg(table)
        .read()?;
    let mut report: Value = serde_json::from_str(&report)?;
    serde_json::from_value(report["results"].take()).context("cannot understand `simulate`")
}

fn show(speed: Speed, mut lines: Vec<(&str, Both, Both)>) -> Result<()> {
    let (mut all_measured, mut all_simulated) = (Both::default(), Both::default());
    for (_, measured, simulated) in &lines {
        let sums = all_measured.iter_mut().chain(&mut all_simulated);
        for (sum, figures) in sums.zip(measured.iter().chain(simulated)) {
            sum.read_wait_s += figures.read_wait_s;
            sum.requests += figures.requests;
        }
    }
    lines.push(("all", all_measured, all_simulated));
    let cells = |measured: Figures, simulated: Figures| {
        let (measured, simulated) = (measured.read_wait_s, simulated.read_wait_s);
        let error = format!("{:+.0}%", (simulated / measured - 1.0) * 100.0);
        [format!("{measured:.2}"), format!("{simulated:.2}"), error]
    };
    let rows = lines.iter().map(|(name, measured, simulated)| {
        let [none, auto] = [0, 1].map(|side| cells(measured[side], simulated[side]));
        [&[name.to_string()], &none[..], &auto[..]].concat()
    });
    println!("### Read wait on `{speed}`, in seconds\n");
    #[rustfmt::skip]
    let header = ["program", "none", "simulated", "error", "auto", "simulated", "error"];
    report::table(&header, rows);
    let results = lines.iter().map(|(workload, measured, simulated)| {
        json!({ "workload": workload, "measured": measured, "simulated": simulated })
    });
    let results = json!({ "results": results.collect::<Vec<_>>() });
    report::json(&format!("simulation-{speed}"), &results)
}
