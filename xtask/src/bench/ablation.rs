//! What each source of predictions gains: the other benchmarks, with one switched off at a time.
//!
//! Wall times move by several points, so each source is also judged by the service's own account,
//! which counts requests and waits. A row is repeated only where that gives the source any weight.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result};
use clap::ValueEnum;
use engine::Source;
use serde::{Deserialize, Serialize};

use super::score::Score;
use crate::shell::Run;
use crate::{project, report};

/// A source that gains and costs fewer points than this by the account cannot show in a wall time.
const LEAST_POINTS: f64 = 0.5;

/// What each source of predictions gains, found by switching it off
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The benchmarks to run
    #[arg(long, value_delimiter = ',', default_value = "day,first,changes,harm")]
    suites: Vec<Suite>,

    /// The sources to switch off [default: all but launches]
    #[arg(long, value_delimiter = ',', value_parser = source)]
    sources: Vec<Source>,

    /// Repeat only so many rows of each benchmark: those where the source weighs most
    #[arg(long, default_value_t = 3)]
    rows: usize,

    /// Take the runs with every source from the last run of each benchmark
    #[arg(long)]
    reuse: bool,
}

fn source(name: &str) -> Result<Source> {
    let mut all = Source::ALL.into_iter().filter(|it| it.fetches());
    all.find(|it| it.name() == name)
        .context("there is no such source")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Suite {
    Day,
    First,
    Changes,
    Harm,
}

impl Suite {
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Runs it, or only its `rows` `without` a source.
    fn run(self, without: Option<(Source, &[&str])>) -> Result<Vec<Score>> {
        let (options, again, flag) = match self {
            Self::Day => (
                "--disks network --contenders forefetch",
                "--reuse-baselines --reuse-day-one",
                None,
            ),
            Self::First | Self::Changes => ("--runs 1", "--reuse-baselines", Some("--row")),
            Self::Harm => ("--disks network", "--reuse-traces", Some("--cases")),
        };
        let mut command = Command::new(env::current_exe()?);
        command
            .args(["bench", &self.name()])
            .args(options.split(' '));
        let Some((source, rows)) = without else {
            command.stdout(Stdio::null()).run()?;
            return self.scores();
        };
        command
            .args(again.split(' '))
            .env("FOREFETCH_WITHOUT", source.name());
        for (flag, row) in rows.iter().filter_map(|row| flag.zip(Some(row))) {
            command.args([flag, row]);
        }
        // The benchmark's own results stay those with every source.
        let whole = fs::read(self.results()?)?;
        let scores = command
            .stdout(Stdio::null())
            .run()
            .and_then(|()| self.scores());
        fs::write(self.results()?, whole)?;
        scores
    }

    fn results(self) -> Result<std::path::PathBuf> {
        let name = if self == Self::Day {
            "day-network".into()
        } else {
            self.name()
        };
        Ok(project::data()?.join(format!("results/{name}.json")))
    }

    fn scores(self) -> Result<Vec<Score>> {
        #[derive(Deserialize)]
        struct Results {
            scores: Vec<Score>,
        }
        let path = self.results()?;
        let unusable = || format!("cannot use {}; run without --reuse", path.display());
        let results: Results = serde_json::from_slice(&fs::read(&path).with_context(unusable)?)
            .with_context(unusable)?;
        Ok(results.scores)
    }
}

/// The launches of one row together.
#[derive(Default)]
struct Row {
    seconds: f64,
    whole_s: f64,
    gain_s: f64,
    cost_s: f64,
}

impl Row {
    fn points(&self, seconds: f64) -> f64 {
        100.0 * seconds / self.whole_s
    }
}

fn rows(scores: &[Score], source: Source) -> BTreeMap<&str, Row> {
    let mut rows: BTreeMap<&str, Row> = BTreeMap::new();
    for score in scores {
        let row = rows.entry(&score.row).or_default();
        (row.seconds, row.whole_s) = (row.seconds + score.seconds, row.whole_s + score.whole_s);
        for own in score.sources.iter().filter(|it| it.name == source.name()) {
            row.gain_s += own.gain_s;
            row.cost_s += own.device_s + own.processor_s;
        }
    }
    rows
}

#[derive(Serialize)]
struct Outcome {
    source: Source,
    suite: Suite,
    row: String,
    /// In points: by the account, and what the row loses without the source.
    gain: f64,
    cost: f64,
    measured: Option<f64>,
}

pub fn run(mut args: Args) -> Result<()> {
    let binary = project::forefetch_as_root()?;
    // SAFETY: no other thread has started that reads the environment.
    unsafe { env::set_var(project::BINARY, binary) };
    if args.sources.is_empty() {
        args.sources.extend(
            Source::ALL
                .iter()
                .filter(|it| it.fetches() && **it != Source::Launches),
        );
    }
    let mut outcomes = Vec::new();
    for &suite in &args.suites {
        let whole = if args.reuse {
            suite.scores()?
        } else {
            suite.run(None)?
        };
        for &source in &args.sources {
            let mut with = Vec::from_iter(rows(&whole, source));
            let weight = |row: &Row| row.gain_s.abs() + row.cost_s;
            with.sort_by(|a, b| weight(&b.1).total_cmp(&weight(&a.1)));
            with.sort_by_key(|it| it.1.points(weight(&it.1)) < LEAST_POINTS);
            let weighty = with
                .iter()
                .filter(|it| it.1.points(weight(&it.1)) >= LEAST_POINTS);
            let names: Vec<&str> = weighty.take(args.rows).map(|it| it.0).collect();
            eprintln!(
                "xtask: {} without {}: {names:?}",
                suite.name(),
                source.name()
            );
            let repeated = (!names.is_empty()).then(|| suite.run(Some((source, &names))));
            let repeated = repeated.transpose()?.unwrap_or_default();
            let without = rows(&repeated, source);
            outcomes.extend(with.iter().take(names.len().max(1)).map(|(name, row)| {
                Outcome {
                    source,
                    suite,
                    row: name.to_string(),
                    gain: row.points(row.gain_s),
                    cost: row.points(row.cost_s),
                    measured: without
                        .get(name)
                        .map(|it| row.points(it.seconds - row.seconds)),
                }
            }));
        }
    }
    outcomes.sort_by_key(|it| it.source);
    print(&outcomes);
    report::json("ablation", &outcomes)
}

fn print(outcomes: &[Outcome]) {
    let cells = |it: &Outcome| {
        let is_idle = it.gain == 0.0 && it.cost == 0.0;
        vec![
            it.source.name(),
            it.suite.name(),
            if is_idle {
                "every row".into()
            } else {
                it.row.clone()
            },
            format!("{:.1}", it.gain),
            format!("{:.1}", it.cost),
            it.measured
                .map(|it| format!("{it:+.1}"))
                .unwrap_or_default(),
        ]
    };
    let header = [
        "source",
        "benchmark",
        "row",
        "gain by the account",
        "cost by the account",
        "lost without it",
    ];
    report::table(&header, outcomes.iter().map(cells));
}
