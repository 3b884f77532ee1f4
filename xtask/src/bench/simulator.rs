//! How fast the simulator replays a trace with plain LRU, and in how much memory.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use engine::Name;
use engine::event::{Event, Op};
use serde_json::{Value, json};
use store::trace::Writer;

use crate::guard::Scratch;
use crate::project;
use crate::report::{self, MIB};
use crate::shell::{self, Run};
use crate::stats::Summary;

const FILES: usize = 200_000;
const BLOCK_BYTES: u64 = 4096;

/// The simulator's speed and memory
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The rows of each trace; memory is also measured for a quarter of them
    #[arg(long, default_value_t = 4_000_000)]
    rows: u64,

    /// How often to run each case
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

/// Makes a row of a trace out of a bare open.
type Shape = fn(&mut fastrand::Rng, Event) -> Event;

const SHAPES: [(&str, Shape); 2] = [
    ("one block a row", |_, open| open),
    ("reads of 4 to 64 KiB", |random, open| Event {
        op: Op::Read,
        offset: random.u64(..4) * 16 * BLOCK_BYTES,
        length: random.u64(1..=16) * BLOCK_BYTES,
        size: Some(64 * BLOCK_BYTES),
        ..open
    }),
];

pub fn run(args: Args) -> Result<()> {
    shell::install(&["time"])?;
    let binary = project::forefetch()?;
    let (mut rows, mut results) = (Vec::new(), Vec::new());
    for (label, shape) in SHAPES {
        let scratch = Scratch::new()?;
        let (long, short) = (scratch.join("long"), scratch.join("short"));
        write(&long, args.rows, shape)?;
        write(&short, args.rows / 4, shape)?;
        for cache in ["16MiB", "1GiB"] {
            let runs = (0..args.runs).map(|_| simulate(&binary, &long, cache));
            let runs: Vec<Figures> = runs.collect::<Result<_>>()?;
            let rate = Summary::of(runs.iter().map(|run| run.accesses_per_s / 1e6));
            let (memory, on_short) = (runs[0].mib, simulate(&binary, &short, cache)?.mib);
            rows.push(vec![
                label.to_owned(),
                cache.to_owned(),
                report::percent(runs[0].miss_share),
                format!("{rate:.1}"),
                format!("{memory:.0}"),
                format!("{on_short:.0}"),
            ]);
            results.push(json!({
                "trace": label, "cache": cache, "million_accesses_per_s": rate,
                "peak_mib": memory, "peak_mib_on_a_quarter": on_short,
            }));
        }
    }
    let header = [
        "trace",
        "cache",
        "misses",
        "million accesses/s",
        "peak MiB",
        "on a quarter",
    ];
    report::table(&header, rows);
    report::json("simulator", &json!({ "results": results }))
}

/// Files are drawn with a Zipf-like skew.
fn write(trace: &Path, rows: u64, shape: Shape) -> Result<()> {
    let name = |file| Name::from(&*format!("/srv/data/{}/{file}", file % 1000));
    let names: Vec<Name> = (0..FILES).map(name).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let mut writer = Writer::create(trace, "bench")?;
    for row in 0..rows {
        let rank = (FILES as f64).powf(random.f64()) as usize - 1;
        let open = Event {
            time_ns: row as i64 * 100_000,
            path: names[rank].clone(),
            ..Event::default()
        };
        writer.push(&shape(&mut random, open))?;
    }
    writer.finish()?;
    Ok(())
}

struct Figures {
    accesses_per_s: f64,
    miss_share: f64,
    mib: f64,
}

/// The whole command counts, reading the trace included.
fn simulate(binary: &Path, trace: &Path, cache: &str) -> Result<Figures> {
    let peak = trace.with_extension("peak");
    let start = Instant::now();
    let report = Command::new("time")
        .args(["--format=%M", "--output"])
        .args([&peak, binary])
        .args(["simulate", "--json", "--predictor=none", "--cache", cache])
        .arg(trace)
        .read()?;
    let seconds = start.elapsed().as_secs_f64();
    let report: Value = serde_json::from_str(&report)?;
    let count = |key| report["results"][0][key].as_f64().context("no results");
    Ok(Figures {
        accesses_per_s: count("accesses")? / seconds,
        miss_share: count("misses")? / count("accesses")?,
        mib: fs::read_to_string(peak)?.trim().parse::<f64>()? * 1024.0 / MIB,
    })
}
