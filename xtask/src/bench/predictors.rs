//! `neural` against the best setting of every published predictor.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::testbed::{self, Testbed};
use super::workloads::ALL;
use crate::shell::Run;
use crate::{project, report};

const AT_ONCE: usize = 4;
const LAUNCHES_EACH: usize = 9;

const SWEEPS: [&str; 10] = [
    "neural",
    "first-successor",
    "last-successor",
    "noah:m=1..8",
    "fss:m=1..20",
    "recent-popularity:k=1..5,n=2..10:2",
    "graph:lookahead=1..2,min-chance=0.1..0.9",
    "ppm:order=1..4,threshold=0.1..0.9:0.1",
    "ppm:order=8..16:4,threshold=0.3..0.8:0.1",
    "epcm:partition=32..128:48,threshold=0.5..0.9:0.2",
];

/// Effective success rates, on a new recording of several programs at once
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Score these traces instead, each by itself; this needs no root
    traces: Vec<PathBuf>,

    #[command(flatten)]
    testbed: testbed::Options,
}

#[derive(Clone, Deserialize, Serialize)]
struct Score {
    predictor: String,
    stream: String,
    references: u64,
    effective_success_rate: f64,
    calibration_error: Option<f64>,
    on_time: Option<f64>,
}

#[derive(Deserialize)]
struct Ranking {
    results: Vec<Score>,
}

#[derive(Serialize)]
struct Row {
    trace: String,
    neural: Score,
    best_published: Score,
    best_order_3_ppm: Score,
}

pub fn run(mut args: Args) -> Result<()> {
    if args.traces.is_empty() {
        args.traces.push(record_mix(&Testbed::open(args.testbed)?)?);
    }
    let binary = project::forefetch()?;
    let mut rows = Vec::new();
    for trace in &args.traces {
        for flag in [None, Some("--no-filter")] {
            rows.push(compare(&binary, trace, flag)?);
        }
    }
    let header = [
        "trace",
        "references",
        "neural",
        "order-3 PPM",
        "best published",
        "which",
        "margin",
        "calibration error",
        "on time",
    ];
    report::table(&header, rows.iter().map(Row::cells));
    report::json("predictors", &rows)
}

/// Several shells at once, each starting workloads in a seeded random order.
fn record_mix(testbed: &Testbed) -> Result<PathBuf> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut script = String::new();
    for _ in 0..AT_ONCE {
        script.push('(');
        for _ in 0..LAUNCHES_EACH {
            let workload = &ALL[random.usize(..ALL.len())];
            let words = if random.bool() {
                workload.training()
            } else {
                workload.test()
            };
            script += &format!("'{}'; ", words.join("' '"));
        }
        script += ") >/dev/null 2>&1 &\n";
    }
    script += "wait";
    let trace = testbed.recordings("mix")?.join("mix");
    testbed.record(
        &testbed.attach_for_recording()?,
        &trace,
        &[],
        &["sh", "-c", &script],
    )?;
    Ok(trace)
}

fn compare(binary: &Path, trace: &Path, flag: Option<&str>) -> Result<Row> {
    let mut command = Command::new(binary);
    command.arg("evaluate").arg(trace).args(flag);
    command.args(["--stream", "global,process", "--json"]);
    command.args(SWEEPS.iter().flat_map(|sweep| ["--predictor", sweep]));
    let ranking: Ranking = serde_json::from_str(&command.read()?)?;
    let best = |wanted: fn(&str) -> bool| {
        let found = (ranking.results.iter()).find(|score| wanted(&score.predictor));
        found
            .cloned()
            .context("a predictor is missing from the ranking")
    };
    let name = trace.file_name().unwrap_or_default().display();
    Ok(Row {
        trace: format!("{name} {}", flag.unwrap_or_default()).trim().into(),
        neural: best(|spec| spec == "neural")?,
        best_published: best(|spec| spec != "neural")?,
        best_order_3_ppm: best(|spec| spec.starts_with("ppm:order=3,"))?,
    })
}

impl Row {
    fn cells(&self) -> Vec<String> {
        let (neural, best) = (&self.neural, &self.best_published);
        let percent = |share: f64| format!("{:.1}%", share * 100.0);
        let margin = neural.effective_success_rate - best.effective_success_rate;
        vec![
            self.trace.clone(),
            neural.references.to_string(),
            percent(neural.effective_success_rate),
            percent(self.best_order_3_ppm.effective_success_rate),
            percent(best.effective_success_rate),
            format!("`{}`, {}", best.predictor, best.stream),
            format!("{:+.1}", margin * 100.0),
            neural.calibration_error.map_or("-".into(), percent),
            neural.on_time.map_or("-".into(), percent),
        ]
    }
}
