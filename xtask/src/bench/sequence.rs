//! Edit, build, test, typeset, with pauses between: fetching for programs before they start.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use super::agent::{Agent, Anticipation};
use super::testbed::{self, TRAINING_LAUNCHES, Testbed};
use super::workloads::{self, Root, Workload};
use crate::disk::Speed;
use crate::report::{self, MIB, percent};
use crate::shell::Run;
use crate::stats::{Summary, stall_removed};

/// A sequence of programs with think time between them
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disk to run it on
    #[arg(long, default_value = "hdd")]
    disk: Speed,

    /// The pause between two programs
    #[arg(long, default_value = "5s", value_parser = humantime::parse_duration)]
    think: Duration,

    /// How often to run the sequence, with and without the agent
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    #[command(flatten)]
    testbed: testbed::Options,
}

pub fn run(args: Args) -> Result<()> {
    let testbed = Testbed::open(args.testbed)?;
    let [build, test, typeset] = ["gcc", "script", "pdflatex"].map(workloads::named);
    let steps = [&workloads::EDIT, build?, test?, typeset?];
    let table = train(&testbed, &steps, args.think)?;
    let drive = testbed.attach(args.disk)?;
    let (mut cold, mut warm, mut ahead, mut statuses) = (vec![], vec![], vec![], vec![]);
    for _ in 0..args.runs {
        // With no prefetcher nothing happens during a pause.
        let root = drive.cold()?;
        cold.push(play(&root, &steps, Duration::ZERO)?);
        root.empty_tmp()?;
        warm.push(play(&root, &steps, Duration::ZERO)?);
        drop(root);
        let agent = Agent::start(&testbed, &table, Anticipation::On)?;
        let root = drive.cold()?;
        ahead.push(play(&root, &steps, args.think)?);
        statuses.push(agent.settled()?);
    }

    let (mut rows, mut results, mut removed) = (vec![], vec![], vec![]);
    for (index, step) in steps.iter().enumerate() {
        let of = |runs: &Vec<Vec<f64>>| Summary::of(runs.iter().map(|times| times[index]));
        let [cold, warm, ahead] = [&cold, &warm, &ahead].map(of);
        let share = stall_removed(cold.median, ahead.median, warm.median);
        let times = [cold, warm, ahead].map(|it| format!("{it:.3}"));
        rows.push([&[step.label()], &times[..], &[percent(share)]].concat());
        results.push(serde_json::json!({
            "workload": step.name, "none_s": cold, "warm_s": warm, "auto_s": ahead,
            "stall_removed": share,
        }));
        removed.push(share);
    }
    let later = removed[1..].iter().sum::<f64>() / (removed.len() - 1) as f64;
    let fetched = Summary::of(statuses.iter().map(|it| it.fetched_bytes as f64));
    let wasted = Summary::of(statuses.iter().map(|it| it.unused_bytes() as f64));
    let think = humantime::format_duration(args.think);
    println!("### A sequence on `{}`, {think} apart\n", args.disk);
    let header = ["step", "none, s", "warm, s", "auto, s", "stall removed"];
    report::table(&header, rows);
    println!(
        "Mean of the later steps: **{}**. Fetched {:.0} MiB, wasted {:.0} MiB.\n",
        percent(later),
        fetched.per(MIB),
        wasted.per(MIB)
    );
    let results = serde_json::json!({
        "results": results, "later_stall_removed": later,
        "fetched_bytes": fetched, "wasted_bytes": wasted,
    });
    report::json("sequence", &results)
}

/// Records the sequence as a shell runs it.
fn train(testbed: &Testbed, steps: &[&Workload], think: Duration) -> Result<PathBuf> {
    let line = |step: &&Workload| format!(r#""$@" '{}'"#, step.training().join("' '"));
    let lines: Vec<String> = steps.iter().map(line).collect();
    let script = lines.join(&format!(" && sleep {} && ", think.as_secs_f64()));
    let folder = testbed.recordings(&format!("sequence-{}ms", think.as_millis()))?;
    let drive = testbed.attach_for_recording()?;
    let mut traces = Vec::new();
    for round in 1..=TRAINING_LAUNCHES {
        let trace = folder.join(round.to_string());
        testbed.record(&drive, &trace, &["sh", "-c", &script, "sh"], &[])?;
        traces.push(trace);
    }
    testbed.train(&traces, "auto", "sequence")
}

/// The wall time of each step.
fn play(root: &Root, steps: &[&Workload], think: Duration) -> Result<Vec<f64>> {
    let mut times = Vec::new();
    for step in steps {
        if !times.is_empty() {
            std::thread::sleep(think);
        }
        times.push(root.command(&step.test()).time()?);
    }
    Ok(times)
}
