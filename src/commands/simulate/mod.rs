//! `forefetch simulate`.

mod print;
mod tip;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use analyzer::predictors::{Spec, Sweep};
use analyzer::simulate::{self, Case, Discipline, Outcome, Policy, Rules, Setup, Source};
use anyhow::{Result, ensure};
use engine::profile::Profile;
use serde::Serialize;
use store::trace::Trace;

use crate::device::{DeviceArgs, size, span};
use crate::input::{self, Input, StreamArg};
use crate::output;

/// Replay traces against a cache and a device, and report how long reads would wait
///
/// Every combination of predictor, table, cache size and policy starts from an empty cache, and
/// all run in parallel. A predictor learns as it goes, from the past alone. A table runs through
/// the same engine as in the agent.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,

    /// Report as JSON
    #[arg(long)]
    json: bool,

    /// Also show each result's read wait by program, and its lead times
    #[arg(long)]
    detail: bool,

    /// Skip the search for the LRU size that would do as well, which reads the trace again
    #[arg(long)]
    no_equivalent: bool,

    #[command(flatten)]
    prefetching: Prefetching,

    #[command(flatten)]
    caching: Caching,

    #[command(flatten)]
    device: DeviceArgs,

    /// The order in which the device takes its queue: fcfs or clook
    #[arg(
        long,
        visible_alias = "scheduler",
        value_name = "ORDER",
        default_value = "fcfs"
    )]
    queue: Discipline,

    /// Let demand reads overtake queued prefetches
    #[arg(long)]
    demand_first: bool,

    /// How many sequential streams the device's own cache follows [default: the device's]
    #[arg(long, value_name = "N")]
    segments: Option<u32>,

    #[command(flatten)]
    tip: tip::Args,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Prefetching")]
struct Prefetching {
    /// A predictor, as for `evaluate`; a value may be a range, as in
    /// graph:lookahead=1..8,min-chance=0.2..0.8:0.2. Repeatable [default: auto]
    #[arg(long, value_name = "SPEC")]
    predictor: Vec<Sweep>,

    /// A table from `forefetch train`. Repeatable
    #[arg(long)]
    table: Vec<PathBuf>,

    /// Which references follow each other; `auto` always takes processes apart
    #[arg(long, value_enum, default_value = "global")]
    stream: StreamArg,

    /// The most to prefetch of each predicted file [default: the ranges that were learned, within
    /// a quarter of the cache]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    prefetch_bytes: Option<u64>,

    /// Leave predicted blocks that are cached where they are in the LRU list
    #[arg(long)]
    no_refresh: bool,

    /// Let no table fetch for a program before it starts, as with the agent's flag
    #[arg(long)]
    no_anticipate: bool,

    /// Take the predictor's own memory out of the cache
    #[arg(long)]
    charge_model: bool,

    /// Retrain `auto` at least this often; as in `forefetch run`, a new or waiting program is
    /// learned sooner [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = span)]
    train_every: Option<Duration>,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Cache")]
struct Caching {
    /// The size of the cache. Repeatable
    #[arg(long, value_name = "SIZE", value_delimiter = ',', default_value = "1GiB", value_parser = size)]
    cache: Vec<u64>,

    /// lru, or belady for the bound. Repeatable
    #[arg(long, value_delimiter = ',', default_value = "lru")]
    policy: Vec<Policy>,

    /// The size of a block
    #[arg(long, value_name = "SIZE", default_value = "4KiB", value_parser = size)]
    block: u64,

    /// The largest readahead window; 0 for none [default: the device's, usually 128KiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    readahead: Option<u64>,

    /// Read around a fault in code too, as older kernels do; Linux 6.18 reads forward from it
    #[arg(long)]
    read_around: bool,

    /// Take folders and inodes to be cached always
    #[arg(long)]
    no_metadata: bool,

    /// The time between the references of a trace that has no times
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = span)]
    think: Duration,
}

#[derive(Serialize)]
struct Report<'a> {
    device: &'a Profile,
    block_bytes: u64,
    results: &'a [Outcome],
}

pub fn run(args: Args) -> Result<ExitCode> {
    let setup = setup(&args)?;
    let cases = cases(&args)?;
    setup.check(&cases)?;
    let trace = args.input.open()?;
    let mut results = match cases.is_empty() {
        true => Vec::new(),
        false => simulate_with_progress(&trace, &setup, &cases)?,
    };
    results.extend(args.tip.run(&trace, &setup, &args.caching.cache)?);
    if results.iter().all(|result| result.accesses == 0) {
        log::warn!(
            "the trace reads no file; --no-filter keeps pseudo file systems and temporary files"
        );
    }
    if args.json {
        output::json(&Report {
            device: &setup.profile,
            block_bytes: setup.rules.block_bytes,
            results: &results,
        })?;
    } else {
        print::results(&results, &setup, args.detail)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn setup(args: &Args) -> Result<Setup> {
    let (prefetching, caching) = (&args.prefetching, &args.caching);
    ensure!(
        prefetching.train_every != Some(Duration::ZERO),
        "--train-every cannot be 0; give a time, such as 10m"
    );
    let mut profile = args.device.profile()?;
    profile.readahead_bytes = caching.readahead.unwrap_or(profile.readahead_bytes);
    profile.cache_segments = args.segments.unwrap_or(profile.cache_segments);
    Ok(Setup {
        profile,
        rules: Rules {
            block_bytes: caching.block,
            filter: args.input.filtered(),
            think: caching.think,
        },
        discipline: args.queue,
        demand_first: args.demand_first,
        metadata: !caching.no_metadata,
        read_around: caching.read_around,
        stream: prefetching.stream.into(),
        prefetch_bytes: prefetching.prefetch_bytes,
        refresh: !prefetching.no_refresh,
        anticipate: !prefetching.no_anticipate,
        charge_model: prefetching.charge_model,
        train_every: prefetching.train_every,
        find_equivalent: !args.no_equivalent,
    })
}

fn cases(args: &Args) -> Result<Vec<Case>> {
    let specs = args.prefetching.predictor.iter().flat_map(Sweep::specs);
    let mut sources: Vec<Source> = specs.cloned().map(Source::Online).collect();
    for path in &args.prefetching.table {
        sources.push(Source::Table(Arc::new(store::table::load(path)?)));
    }
    if sources.is_empty() && !args.tip.is_asked_for() {
        sources.push(Source::Online(Spec::default()));
    }
    let mut cases = Vec::new();
    for source in &sources {
        for &policy in &args.caching.policy {
            cases.extend(args.caching.cache.iter().map(|&cache_bytes| Case {
                source: source.clone(),
                cache_bytes,
                policy,
            }));
        }
    }
    Ok(cases)
}

fn simulate_with_progress(trace: &Trace, setup: &Setup, cases: &[Case]) -> Result<Vec<Outcome>> {
    let bar = input::progress(trace.rows());
    Ok(simulate::run(trace, setup, cases, |rows| {
        bar.inc(rows);
        if bar.length().is_some_and(|length| bar.position() > length) {
            bar.inc_length(trace.rows());
        }
    })?)
}
