//! `forefetch calibrate`.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use analyzer::calibrate::{self, Place};
use analyzer::model;
use anyhow::{Context, Result, ensure};
use engine::Name;
use engine::profile::Profile;
use serde::Serialize;
use store::profile::DEFAULT_FOLDER;

use crate::device::span;
use crate::{destination, output};

/// Measure the device under a path, for the model, the simulator and the agent
///
/// It reads large files below PATH past the page cache, or the device itself if there are none.
/// It writes only the profile, and changes no setting. Run it while the device is otherwise idle.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A folder, a large file or a block device
    path: PathBuf,

    /// Where to write the profile [default: in /var/lib/forefetch/profiles, for the agent]
    #[arg(short, long, value_name = "PROFILE")]
    output: Option<PathBuf>,

    /// About how long to measure; a slow device takes longer
    #[arg(long, value_name = "TIME", default_value = "8s", value_parser = span)]
    duration: Duration,

    /// Report as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    profile: Profile,
    recommended_readahead_bytes: u64,
    written_to: Option<Name>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    ensure!(
        (Duration::from_millis(100)..=Duration::from_secs(600)).contains(&args.duration),
        "--duration must be from 100ms to 10m"
    );
    let place = Place::of(&args.path)?;
    let target = match args.output {
        Some(path) => Some(writable(path)?),
        None => default_target(&place)
            .inspect_err(|error| log::warn!("{error:#}; name another place with -o to keep it"))
            .ok(),
    };
    let profile = calibrate::measure(&place, args.duration)?;
    if let Some(path) = &target {
        store::profile::save(&profile, path)?;
    }
    let report = Report {
        recommended_readahead_bytes: model::recommend_readahead(&profile)?,
        written_to: target.as_deref().map(Name::from),
        profile,
    };
    match args.json {
        true => output::json(&report)?,
        false => print(&report, &place)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn writable(path: PathBuf) -> Result<PathBuf> {
    destination::PROFILE.check(&path)?;
    Ok(path)
}

fn default_target(place: &Place) -> Result<PathBuf> {
    // The folder above also holds the service's traces, which are private.
    let made = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(DEFAULT_FOLDER);
    made.with_context(|| format!("cannot write a profile in {DEFAULT_FOLDER}"))?;
    writable(Path::new(DEFAULT_FOLDER).join(place.name() + ".json"))
}

fn print(report: &Report, place: &Place) -> Result<()> {
    let profile = &report.profile;
    let time = |seconds| output::duration(Duration::from_secs_f64(seconds));
    let rate = |rate: f64| format!("{}/s", output::bytes(rate as u64));
    let mut rows = vec![
        ("latency", time(profile.latency_s)),
        ("bandwidth", rate(profile.bytes_per_s)),
        (
            "overlap",
            format!("{:.1} with {} in flight", profile.overlap, profile.depth()),
        ),
        (
            "largest request",
            output::bytes(profile.largest_request_bytes),
        ),
        ("readahead", output::bytes(profile.readahead_bytes)),
    ];
    if profile.positioning_s > 0.0 {
        rows.push(("positioning", time(profile.positioning_s)));
        rows.push(("cache segments", profile.cache_segments.to_string()));
    }
    for (name, value) in rows {
        output::line(format_args!("{name:<16} {value}"))?;
    }
    let recommended = report.recommended_readahead_bytes;
    output::line(format_args!(
        "\nRecommended readahead: {}, the least that gets 90% of the best sequential rate.",
        output::bytes(recommended)
    ))?;
    if let Some(setting) = &place.readahead_setting
        && recommended != profile.readahead_bytes
    {
        let (kib, setting) = (recommended >> 10, Name::from(&**setting));
        output::line(format_args!("To set it: echo {kib} | sudo tee {setting}"))?;
    }
    match &report.written_to {
        Some(path) => output::line(format_args!("Wrote {path}")),
        None => Ok(()),
    }
}
