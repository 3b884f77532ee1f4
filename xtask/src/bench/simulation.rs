//! The simulator's read wait against the one that the main benchmark measures.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::agent::{Agent, Lead};
use super::lab::{self, Drive, Lab};
use super::launch::wait;
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::report;
use crate::shell::Run;
use crate::stats::median;

/// Simulated against measured read wait, with and without the agent
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disks to launch from
    #[arg(long, value_delimiter = ',', default_value = "network,hdd")]
    disks: Vec<Speed>,

    /// The programs to launch [default: all]
    #[arg(long, value_delimiter = ',', value_parser = workloads::named)]
    workloads: Vec<&'static Workload>,

    /// Launches of each program, with and without the agent
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    #[command(flatten)]
    lab: lab::Options,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
struct Figures {
    read_wait_s: f64,
    requests: f64,
}

/// Without prefetching, and with it.
type Both = [Figures; 2];

pub fn run(mut args: Args) -> Result<()> {
    let lab = Lab::open(args.lab)?;
    if args.workloads.is_empty() {
        args.workloads.extend(&workloads::ALL);
    }
    let table = lab.auto_table(&args.workloads)?;
    let traces = record_tests(&lab, &args.workloads)?;
    for speed in args.disks {
        let drive = lab.attach(speed)?;
        let mut lines = Vec::new();
        for (workload, trace) in args.workloads.iter().zip(&traces) {
            let without = measure(&drive, workload, None, args.runs)?;
            let agent = Agent::start(&lab, &table, Lead::AtLaunch)?;
            let with = measure(&drive, workload, Some(&agent), args.runs)?;
            lines.push((
                workload.name,
                [without, with],
                simulate(&lab, trace, &table, speed)?,
            ));
        }
        show(speed, lines)?;
    }
    Ok(())
}

fn record_tests(lab: &Lab, workloads: &[&Workload]) -> Result<Vec<PathBuf>> {
    let (folder, drive) = (lab.recordings("tests")?, lab.attach_for_recording()?);
    let record = |workload: &&Workload| {
        let trace = folder.join(workload.name);
        lab.record(&drive, &trace, &[], &workload.test())?;
        Ok(trace)
    };
    workloads.iter().map(record).collect()
}

fn measure(
    drive: &Drive,
    workload: &Workload,
    agent: Option<&Agent>,
    runs: u32,
) -> Result<Figures> {
    let (mut waits, mut requests) = (Vec::new(), Vec::new());
    for _ in 0..runs {
        let root = drive.cold()?;
        let before = drive.disk.served()?.requests;
        waits.push(wait::wall_and_wait(&mut root.command(&workload.test()))?.1);
        agent.map(Agent::settled).transpose()?;
        requests.push((drive.disk.served()?.requests - before) as f64);
    }
    Ok(Figures {
        read_wait_s: median(waits),
        requests: median(requests),
    })
}

/// With the built-in profile of the disk, and nothing else said about it.
fn simulate(lab: &Lab, trace: &Path, table: &Path, speed: Speed) -> Result<Both> {
    let report = (lab.forefetch("simulate").arg(trace))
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
