//! `forefetch model`.

use std::process::ExitCode;
use std::time::Duration;

use analyzer::model::paper::{self, Fit, Row};
use analyzer::model::{self, Layout, Response, Workload};
use analyzer::simulate::Discipline;
use anyhow::{Result, ensure};
use engine::Name;
use engine::profile::Profile;
use serde::Serialize;

use crate::device::{DeviceArgs, size, span};
use crate::output;

const MOST_SETTINGS: usize = 10_000;

/// Work out what sequential reads cost on a device, and what would make them faster
///
/// This is the analytic model of Shriver, Small and Smith; it needs no trace. Each stream reads a
/// file of its own from start to end. Give several values to compare them; with one setting, the
/// usual alternatives are shown too. `--device cheetah` is the paper's disk and file system.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of each file
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    file_size: u64,

    /// The size of each read call [default: 64KiB, or the file if that is smaller]. Repeatable
    #[arg(long, visible_alias = "request-size", value_name = "SIZE", value_delimiter = ',', value_parser = size)]
    request: Vec<u64>,

    /// The largest readahead window; 0 for none [default: the device's]. Repeatable
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = size)]
    readahead: Vec<u64>,

    /// How many files are read at once. Repeatable
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1")]
    streams: Vec<u32>,

    /// How many streams the device's own cache follows [default: the device's]. Repeatable
    #[arg(long, value_name = "N", value_delimiter = ',')]
    segments: Vec<u32>,

    /// fcfs or clook. Repeatable
    #[arg(
        long,
        visible_alias = "queue",
        value_name = "ORDER",
        value_delimiter = ',',
        default_value = "clook"
    )]
    scheduler: Vec<Discipline>,

    /// The computation between two read calls, such as 1ms. Repeatable
    #[arg(long, value_name = "TIME", value_delimiter = ',', default_value = "0", value_parser = span)]
    compute: Vec<Duration>,

    /// Instead, fit the model on the paper's table 3, and show its errors on table 4
    #[arg(long)]
    paper: bool,

    /// Report as JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    device: DeviceArgs,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
struct Setting {
    readahead_bytes: u64,
    cache_segments: u32,
    #[serde(flatten)]
    workload: Workload,
}

#[derive(Serialize)]
struct Answer {
    #[serde(flatten)]
    setting: Setting,
    #[serde(flatten)]
    response: Response,
}

#[derive(Serialize)]
struct Report {
    device: Profile,
    results: Vec<Answer>,
    what_if: Vec<Answer>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.paper {
        return against_the_paper(args.json);
    }
    let (device, layout) = match args.device.device == Some("cheetah".into()) {
        true => (args.device.adjust(Fit::new().device())?, Layout::Ffs),
        false => (args.device.profile()?, Layout::Extents),
    };
    let settings = settings(&args, &device, layout)?;
    let answer = |setting: &Setting| answer(&device, *setting);
    let results: Vec<Answer> = settings.iter().map(answer).collect::<Result<_>>()?;
    let what_if = match &results[..] {
        [only] => alternatives(only)
            .iter()
            .map(answer)
            .collect::<Result<_>>()?,
        _ => Vec::new(),
    };
    let report = Report {
        device,
        results,
        what_if,
    };
    match args.json {
        true => output::json(&report)?,
        false => print(&report)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn answer(device: &Profile, setting: Setting) -> Result<Answer> {
    let device = Profile {
        readahead_bytes: setting.readahead_bytes,
        cache_segments: setting.cache_segments,
        ..device.clone()
    };
    let response = model::predict(&device, &setting.workload)?;
    Ok(Answer { setting, response })
}

/// Each of `settings` with each of `values`, or as it is if there are none.
fn vary<T: Copy>(
    settings: &[Setting],
    values: &[T],
    set: impl Fn(&mut Setting, T),
) -> Vec<Setting> {
    if values.is_empty() {
        return settings.to_vec();
    }
    let with = |mut setting: Setting, value: T| {
        set(&mut setting, value);
        setting
    };
    (settings.iter())
        .flat_map(|&setting| values.iter().map(move |&value| with(setting, value)))
        .take(MOST_SETTINGS + 1)
        .collect()
}

fn settings(args: &Args, device: &Profile, layout: Layout) -> Result<Vec<Setting>> {
    let usual = Workload::default();
    let all = [Setting {
        readahead_bytes: device.readahead_bytes,
        cache_segments: device.cache_segments,
        workload: Workload {
            file_bytes: args.file_size,
            request_bytes: usual.request_bytes.min(args.file_size),
            layout,
            ..usual
        },
    }];
    let all = vary(&all, &args.request, |it, n| it.workload.request_bytes = n);
    let all = vary(&all, &args.readahead, |it, n| it.readahead_bytes = n);
    let all = vary(&all, &args.streams, |it, n| it.workload.streams = n);
    let all = vary(&all, &args.segments, |it, n| it.cache_segments = n);
    let all = vary(&all, &args.scheduler, |it, s| it.workload.scheduler = s);
    let all = vary(&all, &args.compute, |it, t| {
        it.workload.compute_s = t.as_secs_f64()
    });
    ensure!(
        all.len() <= MOST_SETTINGS,
        "there are more than {MOST_SETTINGS} combinations; give fewer values"
    );
    Ok(all)
}

/// Settings that differ from that of `answer` in one respect.
fn alternatives(answer: &Answer) -> Vec<Setting> {
    let base = [answer.setting];
    let streams = answer.setting.workload.streams;
    let compute = [0.5, 1.0].map(|share| (answer.response.response_s * share * 1e6).round() / 1e6);
    let mut all = [
        vary(&base, &[0, 32 << 10, 512 << 10, 2 << 20], |it, n| {
            it.readahead_bytes = n
        }),
        vary(&base, &[1, 2, 8], |it, n| it.workload.streams = n),
        vary(&base, &compute, |it, s| it.workload.compute_s = s),
    ]
    .concat();
    if streams > 1 {
        all.extend(vary(&base, &[1, streams.min(1024)], |it, n| {
            it.cache_segments = n
        }));
        let schedulers = [Discipline::Fcfs, Discipline::Clook];
        all.extend(vary(&base, &schedulers, |it, s| it.workload.scheduler = s));
    }
    all.retain(|setting| *setting != answer.setting);
    all
}

fn milliseconds(seconds: f64) -> String {
    format!("{:.3}", seconds * 1e3)
}

fn print(report: &Report) -> Result<()> {
    output::line(format_args!(
        "Files of {} on {}; times are milliseconds for one read call",
        output::bytes(report.results[0].setting.workload.file_bytes),
        Name::from(&*report.device.name),
    ))?;
    #[rustfmt::skip]
    let header = [
        "request", "readahead", "streams", "segments", "scheduler", "compute",
        "response", "overhead", "positioning", "transfer", "copy", "all streams",
    ];
    let row = |Answer { setting, response }: &Answer| {
        vec![
            output::bytes(setting.workload.request_bytes),
            output::bytes(setting.readahead_bytes),
            setting.workload.streams.to_string(),
            setting.cache_segments.to_string(),
            format!("{:?}", setting.workload.scheduler).to_lowercase(),
            milliseconds(setting.workload.compute_s),
            milliseconds(response.response_s),
            milliseconds(response.overhead_s),
            milliseconds(response.positioning_s),
            milliseconds(response.transfer_s),
            milliseconds(response.file_system_s),
            format!("{}/s", output::bytes(response.bytes_per_s as u64)),
        ]
    };
    output::table(&header, report.results.iter().map(row))?;
    if !report.what_if.is_empty() {
        output::line("\nWhat if one thing were different:")?;
        output::table(&header, report.what_if.iter().map(row))?;
    }
    Ok(())
}

fn against_the_paper(json: bool) -> Result<ExitCode> {
    let fit = Fit::new();
    if json {
        output::json(&fit)?;
        return Ok(ExitCode::SUCCESS);
    }
    output::line(format_args!(
        "Fitted on table 3: an overhead of {} ms, and a mean seek of {} ms",
        milliseconds(fit.overhead_s),
        milliseconds(fit.seek_s)
    ))?;
    for (title, rows) in [
        ("Table 3, fitted", &fit.table_3),
        ("Table 4, predicted", &fit.table_4),
    ] {
        let worst = output::percent(paper::worst(rows));
        output::line(format_args!("\n{title}: the worst error is {worst}"))?;
        let row = |row: &Row| {
            vec![
                row.streams.to_string(),
                output::bytes(row.file_bytes),
                output::bytes(row.request_bytes),
                milliseconds(row.measured_s),
                milliseconds(row.predicted_s),
                output::percent(row.error),
            ]
        };
        let header = [
            "streams",
            "file",
            "request",
            "measured ms",
            "model ms",
            "error",
        ];
        output::table(&header, rows.iter().map(row))?;
    }
    Ok(ExitCode::SUCCESS)
}
