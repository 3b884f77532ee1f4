//! `forefetch report`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use analyzer::report::{self, Options};
use anyhow::{Context, Result, ensure};
use engine::Name;
use indicatif::{ProgressBar, ProgressStyle};

use crate::caller::Caller;
use crate::device::{self, DeviceArgs};
use crate::input::Input;
use crate::{destination, output};

const DEVICE_HELP: &str = "hdd, network, local, ssd, spindle, or a profile from `forefetch calibrate` \
    [default: hdd, unless the trace's latencies suggest another]";

/// Write one web page on what prefetching would save on a trace
///
/// The page opens with the verdict, then compares predictors, cache sizes and settings. It is
/// self-contained, and it names files and programs from the trace. A long trace is simulated in part.
#[derive(Debug, clap::Args)]
#[command(mut_arg("device", |arg| arg.help(DEVICE_HELP)))]
pub struct Args {
    #[command(flatten)]
    input: Input,

    /// The page to write; - is standard output [default: report.html, or none with --json]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The cache of the run that is short of memory [default: one that adds half to the wait]
    #[arg(long, value_name = "SIZE", value_parser = device::size)]
    cache: Option<u64>,

    /// Simulate the cold start with this table, not with one trained on the trace itself
    #[arg(long, value_name = "TABLE")]
    table: Option<PathBuf>,

    /// The most events to compare predictors on; the cold start gets five times as many
    #[arg(long, value_name = "EVENTS", default_value_t = report::DEFAULT_SAMPLE, value_parser = clap::value_parser!(u64).range(1..))]
    sample: u64,

    /// Print the page's figures as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    device: DeviceArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let page = args.output.or((!args.json).then(|| "report.html".into()));
    let to_stdout = page.as_ref().is_some_and(|page| page.as_os_str() == "-");
    ensure!(
        !(to_stdout && args.json),
        "the page and the JSON cannot share standard output; give -o a file"
    );
    let page = page.filter(|_| !to_stdout);
    let cannot_write =
        |page: &PathBuf| format!("cannot write the page {}", Name::from(page.as_path()));
    if let Some(page) = &page {
        destination::REPORT.check(page)?;
    }
    let names = args
        .input
        .traces
        .iter()
        .map(|trace| trace.file_name().unwrap_or(trace.as_os_str()));
    let options = Options {
        title: Name::new(
            names
                .collect::<Vec<_>>()
                .join(", ".as_ref())
                .as_encoded_bytes(),
        ),
        profile: args
            .device
            .is_given()
            .then(|| args.device.profile())
            .transpose()?,
        sample: args.sample,
        filtered: args.input.filtered(),
        cache_bytes: args.cache,
        table: args
            .table
            .as_deref()
            .map(store::table::load)
            .transpose()?
            .map(Arc::new),
    };
    let trace = args.input.open()?;
    let style = ProgressStyle::with_template("{msg:44} {wide_bar} {percent:>3}%")?;
    let bar = ProgressBar::no_length().with_style(style);
    let report = report::compute(&trace, &options, |progress| {
        bar.set_length(progress.total);
        bar.set_position(progress.done);
        bar.set_message(progress.step);
    });
    bar.finish_and_clear();
    let report = report?;
    if let Some(page) = &page {
        save(page, &report.to_html()).with_context(|| cannot_write(page))?;
    }
    match page {
        _ if args.json => output::json(&report)?,
        None => output::raw(report.to_html().as_bytes())?,
        Some(page) => {
            let verdict = report.verdict().join("\n").replace('\u{a0}', " ");
            output::line(format_args!(
                "{verdict}\nWrote {}.",
                Name::from(page.as_path())
            ))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// The page names files from the trace, so only its owner may read it. After sudo that is the
/// caller, whose browser is to show it.
fn save(page: &Path, html: &str) -> Result<()> {
    store::atomic::write(page, html.as_bytes(), 0o600)?;
    if let Some(caller) = Caller::of_sudo()? {
        std::os::unix::fs::lchown(page, Some(caller.uid), Some(caller.gid))?;
    }
    Ok(())
}
