//! `forefetch stats`.

use std::process::ExitCode;

use analyzer::stats::{Bar, Collector, Entry, Stats};
use anyhow::Result;
use indicatif::HumanCount;

use crate::input::{self, Input, Item};
use crate::output::{self, seconds};

const BAR_WIDTH: f64 = 40.0;

/// Summarise traces: counts, who waited for what, and the time between opens and reads
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    input: Input,

    /// How many programs and files to list
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mut collector = Collector::new(args.input.filtered());
    input::read(&args.input.open()?, |item| match item {
        Item::Event(event) => collector.observe(event),
        Item::EndOfHost => collector.end_stream(),
    })?;
    let stats = collector.finish(args.top);
    if args.json {
        output::json(&stats)?;
    } else {
        totals(&stats)?;
        ranking("program", &stats.programs, &stats)?;
        ranking("file", &stats.files, &stats)?;
        histogram(
            "From an open to the first read of that file",
            &stats.open_to_first_read,
        )?;
        histogram("From one open to the next", &stats.open_to_open)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn totals(stats: &Stats) -> Result<()> {
    let line = |label: &str, text: String| output::line(format_args!("{label:<16}{text}"));
    let count = |number| HumanCount(number).to_string();
    let ops: Vec<_> = stats
        .ops
        .iter()
        .map(|(op, &n)| format!("{} {op}", count(n)))
        .collect();
    let total = &stats.total;
    line(
        "duration",
        stats
            .duration_s
            .map_or("unknown: the trace has no times".into(), seconds),
    )?;
    line("hosts", count(stats.hosts))?;
    line("processes", count(stats.processes))?;
    line("events", count(stats.events))?;
    if !ops.is_empty() {
        line("", ops.join(", "))?;
    }
    if stats.filtered_events > 0 {
        let events = count(stats.filtered_events);
        line(
            "left out",
            format!("{events} of pseudo and temporary files; --no-filter keeps them"),
        )?;
    }
    let successful = count(stats.opens - stats.failed_opens);
    line(
        "opens",
        format!("{}, of which {successful} succeeded", count(stats.opens)),
    )?;
    let files = count(stats.distinct_files);
    line(
        "distinct files",
        match stats.read_files {
            0 => files,
            read => format!("{files} opened, of which {} were read", count(read)),
        },
    )?;
    if total.read_bytes > 0 {
        let (read, distinct) = (
            output::bytes(total.read_bytes),
            output::bytes(stats.distinct_bytes),
        );
        line("read", format!("{read}, from {distinct} of distinct pages"))?;
    }
    if total.wait_s() == 0.0 {
        return line(
            "read wait",
            "unknown: the trace does not say how long calls took".into(),
        );
    }
    line("read wait", seconds(total.read_wait_s))?;
    line("metadata wait", seconds(total.metadata_wait_s))?;
    if total.device_wait_s > 0.0 {
        line(
            "on the device",
            format!("{} of those two", seconds(total.device_wait_s)),
        )?;
    }
    Ok(())
}

fn ranking(kind: &str, entries: &[Entry], stats: &Stats) -> Result<()> {
    if entries.is_empty() {
        return Ok(());
    }
    let unknown = if stats.total.wait_s() > 0.0 { 0 } else { 2 };
    let row = |Entry { name, usage }: &Entry| {
        let cells = [
            seconds(usage.read_wait_s),
            seconds(usage.metadata_wait_s),
            HumanCount(usage.references).to_string(),
            output::bytes(usage.read_bytes),
            name.to_string(),
        ];
        cells[unknown..].to_vec()
    };
    output::line("")?;
    let header = ["read wait", "metadata wait", "references", "read", kind];
    output::table(&header[unknown..], entries.iter().map(row))
}

fn histogram(title: &str, bars: &[Bar]) -> Result<()> {
    let Some(most) = bars.iter().map(|bar| bar.count).max() else {
        return Ok(());
    };
    let total: u64 = bars.iter().map(|bar| bar.count).sum();
    output::line(format_args!("\n{title}"))?;
    bars.iter().try_for_each(|bar| {
        let range = bar
            .to_s
            .map_or("longer".into(), |end| format!("< {}", seconds(end)));
        let width = (bar.count as f64 / most as f64 * BAR_WIDTH).ceil() as usize;
        let share = output::percent(bar.count as f64 / total as f64);
        let count = HumanCount(bar.count).to_string();
        output::line(
            format!("{range:>12} {count:>12} {share:>7}  {}", "█".repeat(width)).trim_end(),
        )
    })
}
