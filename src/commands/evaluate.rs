//! `forefetch evaluate`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use analyzer::evaluate::{self, Case, Evaluation, Periods, Role, Score, Split};
use analyzer::predictors::{Spec, Sweep};
use anyhow::{Result, bail, ensure};
use serde::Serialize;
use store::trace::Trace;

use crate::input::{self, Input, Item, StreamArg};
use crate::output;

/// Every case holds a model in memory at the same time.
const MOST_CASES: usize = 4000;

/// Score predictors on traces, and rank them
///
/// Each reference, a successful open or exec, is predicted, looked at, then learned. The ranking
/// is by effective success rate: (correct - alpha x incorrect) / references. `in time` is the share
/// of cold bytes that were predicted at least one device latency ahead, which is what saves waiting.
#[derive(Debug, clap::Args)]
#[command(after_help = predictors_help())]
pub struct Args {
    #[command(flatten)]
    input: Input,

    /// A predictor, as NAME or NAME:KEY=VALUE,...; a value may be a range, as in fss:m=1..20 or
    /// ppm:threshold=0.1..0.9:0.2. Repeatable
    #[arg(long, value_name = "SPEC", default_value = "auto")]
    predictor: Vec<Sweep>,

    /// Score every predictor at its default setting too
    #[arg(long)]
    all: bool,

    /// Which references follow each other; `auto` and `neural` always take processes apart. Repeatable
    #[arg(long, value_enum, value_delimiter = ',', default_value = "global")]
    stream: Vec<StreamArg>,

    /// The cost of a wrong prediction, where a right one gains 1. Repeatable
    #[arg(long, value_delimiter = ',', default_value = "0.5", value_parser = alpha, allow_negative_numbers = true)]
    alpha: Vec<f64>,

    /// Count a prediction as accurate if it comes true within this many references [default: as
    /// many as the predictor claims]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    lookahead: Option<u16>,

    /// Train up to this point of each host and test, without learning, after it: a share of the
    /// references (70%), a time from the start (12h) or a UTC date (2026-01-31T09:00:00Z)
    #[arg(long, value_name = "WHEN")]
    split: Option<Split>,

    /// Train on TRACE and test, without learning, on this trace. Repeatable
    #[arg(long, value_name = "LATER", conflicts_with = "split")]
    test: Vec<PathBuf>,

    /// The device whose latency a prediction must come ahead by: hdd, network, local, ssd, spindle, or a
    /// profile from `forefetch calibrate`
    #[arg(long, value_name = "NAME", default_value = "network")]
    device: PathBuf,

    /// Also show, for each range of probability, how many predictions came true
    #[arg(long)]
    calibration: bool,

    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report<'a> {
    results: &'a [Score],
}

fn predictors_help() -> String {
    let line = |spec: Spec| {
        let settings: Vec<_> = (spec.parameters())
            .map(|(key, value)| format!("{key}={value}"))
            .collect();
        let colon = if settings.is_empty() { "" } else { ":" };
        format!("\n  {}{colon}{}", spec.name(), settings.join(","))
    };
    let lines: String = Spec::defaults().map(line).collect();
    format!("Predictors, with their defaults:{lines}")
}

fn alpha(text: &str) -> Result<f64, &'static str> {
    (text.trim().parse().ok())
        .filter(|alpha: &f64| (0.0..=1e6).contains(alpha))
        .ok_or("give a number from 0 to a million, such as 0.5")
}

pub fn run(args: Args) -> Result<ExitCode> {
    let filtered = args.input.filtered();
    let latency = Duration::from_secs_f64(store::profile::find(&args.device)?.latency_s);
    let mut evaluation = Evaluation::new(cases(&args)?, filtered, latency);
    let trace = args.input.open()?;
    let references = if let Some(split) = args.split {
        run_split(&trace, split, filtered, &mut evaluation)?
    } else if args.test.is_empty() {
        run_whole(&trace, Role::Online, filtered, &mut evaluation)?
    } else {
        let later = input::open(&args.test)?;
        let trained = run_whole(&trace, Role::Train, filtered, &mut evaluation)?;
        trained.min(run_whole(&later, Role::Test, filtered, &mut evaluation)?)
    };
    args.input.require_references(references)?;

    let results = &evaluation.finish();
    if args.json {
        output::json(&Report { results })?;
    } else {
        print_scores(results)?;
        if args.calibration {
            print_calibration(results)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn cases(args: &Args) -> Result<Vec<Case>> {
    let given = args.predictor.iter().flat_map(Sweep::specs).cloned();
    let specs: Vec<Spec> = given.chain(Spec::defaults().filter(|_| args.all)).collect();
    let count = specs.len() * args.stream.len() * args.alpha.len();
    ensure!(
        count <= MOST_CASES,
        "{count} combinations are more than the limit of {MOST_CASES}; narrow the sweeps"
    );
    let mut cases = Vec::new();
    for spec in &specs {
        for &stream in &args.stream {
            cases.extend(args.alpha.iter().map(|&alpha| Case {
                spec: spec.clone(),
                stream: stream.into(),
                alpha,
                lookahead: args.lookahead,
            }));
        }
    }
    Ok(cases)
}

/// Gives every reference the same role, and returns how many there were.
fn run_whole(trace: &Trace, role: Role, filtered: bool, into: &mut Evaluation) -> Result<u64> {
    let mut references = 0;
    input::read(trace, |item| match item {
        Item::Event(event) => {
            references += u64::from(evaluate::counts(event, filtered));
            into.observe(event, role);
        }
        Item::EndOfHost => into.end_stream(),
    })?;
    Ok(references)
}

/// Trains on the earlier period of every host before it tests on any, and counts the references.
fn run_split(trace: &Trace, split: Split, filtered: bool, into: &mut Evaluation) -> Result<u64> {
    let mut per_host = vec![0];
    input::read(trace, |item| match (item, per_host.last_mut()) {
        (Item::Event(event), Some(count)) => *count += u64::from(evaluate::counts(event, filtered)),
        _ => per_host.push(0),
    })?;
    let total: u64 = per_host.iter().sum();
    let passes = [
        (Role::Train, None, "before"),
        (Role::Skip, Some(Role::Test), "after"),
    ];
    for (earlier, later, side) in passes {
        let mut hosts: Vec<_> = (per_host.iter().map(|&n| Periods::new(split, n))).collect();
        let (mut host, mut used) = (0, 0_u64);
        input::read_quietly(trace, |item| {
            let Item::Event(event) = item else {
                host += 1;
                return into.end_stream();
            };
            let counts = evaluate::counts(event, filtered);
            let is_later = hosts[host].is_later(event, counts);
            if let Some(role) = if is_later { later } else { Some(earlier) } {
                used += u64::from(counts && role != Role::Skip);
                into.observe(event, role);
            }
        })?;
        if used == 0 && total > 0 {
            bail!("no reference lies {side} the split; `forefetch stats` shows the trace's period");
        }
    }
    Ok(total)
}

fn print_scores(scores: &[Score]) -> Result<()> {
    let share = |share: Option<f64>| share.map_or("-".into(), output::percent);
    for (index, ranked) in scores.chunk_by(|a, b| a.alpha == b.alpha).enumerate() {
        let (references, alpha) = (ranked[0].references, ranked[0].alpha);
        let gap = if index == 0 { "" } else { "\n" };
        output::line(format_args!("{gap}{references} references, alpha {alpha}"))?;
        let header = [
            "predictor",
            "stream",
            "in time",
            "effective",
            "correct",
            "incorrect",
            "per ref",
            "per pred",
            "in set",
            "preds/open",
            "accuracy",
            "lead",
            "model",
        ];
        let row = |score: &Score| {
            let lead = score.lead_time_s.map(Duration::from_secs_f64);
            vec![
                score.predictor.clone(),
                score.stream.into(),
                share(score.cold_bytes_in_time),
                output::percent(score.effective_success_rate),
                score.correct.to_string(),
                score.incorrect.to_string(),
                output::percent(score.success_per_reference),
                share(score.success_per_prediction),
                output::percent(score.set_success_per_reference),
                format!("{:.2}", score.predictions_per_open),
                share(score.accuracy),
                lead.map_or("-".into(), output::duration),
                output::bytes(score.model_bytes),
            ]
        };
        output::table(&header, ranked.iter().map(row))?;
    }
    Ok(())
}

fn print_calibration(scores: &[Score]) -> Result<()> {
    for score in scores {
        let Some(error) = score.calibration_error else {
            continue;
        };
        output::line(format_args!(
            "\n{}, {} stream, alpha {}: calibration error {}",
            score.predictor,
            score.stream,
            score.alpha,
            output::percent(error)
        ))?;
        let rows = score.calibration.iter().map(|band| {
            let [claimed, observed] = [band.claimed, band.observed].map(output::percent);
            vec![claimed, observed, band.predictions.to_string()]
        });
        output::table(&["claimed", "came true", "predictions"], rows)?;
    }
    Ok(())
}
