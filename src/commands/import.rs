//! `forefetch import`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use analyzer::import::{self, Format, Options, Summary, TimeUnit};
use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use engine::Name;
use indicatif::ProgressBar;

use crate::{destination, output};

/// Turn strace or fatrace output, CSV or a list of paths into a trace
///
/// The format is detected. Input may be compressed with gzip, xz, zstd or bzip2, and may be a
/// folder or a tar archive, as of the files that `strace -ff` writes. Every open is kept. Lines
/// may be up to 4 MiB long.
///
/// The richest input comes from: strace -f -ttt -T -y -o FILE COMMAND
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Files, folders or archives; - is standard input
    #[arg(value_name = "FILE|DIR", default_value = "-")]
    inputs: Vec<PathBuf>,

    /// The trace folder to create, or to add a host to
    #[arg(short, long, value_name = "TRACE")]
    output: PathBuf,

    /// The input's format, if it is not detected
    #[arg(long, value_parser = PossibleValuesParser::new(Format::NAMES).try_map(|name| name.parse::<Format>()))]
    format: Option<Format>,

    /// The host to file the events under [default: the first input's name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,

    /// The folder that relative paths start from, where the input does not tell
    #[arg(long, value_name = "DIR")]
    cwd: Option<PathBuf>,

    /// What a CSV's column `time_ns` really counts: s, ms, us or ns [default: detected]
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<TimeUnit>,

    /// Print the counts as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    ensure!(
        !(args.inputs == [Path::new("-")] && std::io::stdin().is_terminal()),
        "nothing to import; name a file or a folder, or pipe the input in"
    );
    destination::refuse_dash("trace", &args.output)?;
    let options = Options {
        format: args.format,
        host: args.host,
        cwd: args.cwd.map(std::path::absolute).transpose()?,
        time_unit: args.time_unit,
    };
    let spinner = ProgressBar::new_spinner().with_message("importing");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let summary = import::run(&args.inputs, &args.output, &options, |so_far| {
        spinner.set_message(format!("importing: {} read", count(so_far.lines, "line")));
    });
    spinner.finish_and_clear();
    let summary = summary?;
    warn_of_losses(&summary);
    if args.json {
        output::json(&summary)?;
    } else {
        print(&summary, &args.output)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn count(number: u64, thing: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {thing}{plural}", indicatif::HumanCount(number))
}

fn print(summary: &Summary, trace: &Path) -> Result<()> {
    let format = summary.format.map(|format| format.to_string());
    output::line(format_args!(
        "Imported {} into {}: {}, {} of them successful.\nRead {} of {} in {}; skipped {}.",
        count(summary.events, "event"),
        Name::from(trace),
        count(summary.opens, "open"),
        indicatif::HumanCount(summary.opens - summary.failed_opens),
        count(summary.lines, "line"),
        format.unwrap_or_default(),
        count(summary.files, "file"),
        count(summary.skipped_lines, "line"),
    ))?;
    match summary.untimed_events {
        0 => Ok(()),
        all if all == summary.events => {
            output::line("The input has no times, so only the order of events is kept.")
        }
        some => output::line(format_args!(
            "Of {} without a time, only the order is kept.",
            count(some, "event")
        )),
    }
}

fn warn_of_losses(summary: &Summary) {
    let listed = |names: &[Name]| {
        names
            .iter()
            .map(Name::to_string)
            .collect::<Vec<_>>()
            .join(", ")
    };
    for skipped in &summary.skipped {
        let (lines, reason) = (count(skipped.lines, "line"), skipped.reason);
        let (file, line) = (&skipped.first_file, skipped.first_line);
        log::warn!("skipped {lines} ({reason}), first at {file}, line {line}");
    }
    if summary.skipped_files > 0 {
        let files = count(summary.skipped_files, "file");
        log::warn!(
            "skipped {files} of another kind: {}",
            listed(&summary.first_skipped_files)
        );
    }
    if !summary.ignored_columns.is_empty() {
        log::warn!(
            "ignored columns that a trace does not have: {}",
            listed(&summary.ignored_columns)
        );
    }
    if let Some(unit) = summary.inferred_time_unit {
        log::warn!(
            "took `time_ns` for {unit}, since as nanoseconds all times lie in 1970; if they are right, import with --time-unit ns"
        );
    }
    if summary.relative_paths > 0 {
        let paths = count(summary.relative_paths, "relative path");
        log::warn!("kept {paths}, which cannot be prefetched; give --cwd, or use strace -y");
    }
    if summary.non_utf8_paths > 0 {
        let paths = count(summary.non_utf8_paths, "path");
        log::warn!(
            "kept {paths} byte for byte, for not being UTF-8; if the input is in a code page, convert it with iconv"
        );
    }
}
