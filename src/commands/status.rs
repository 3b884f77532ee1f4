//! `forefetch status`.

use std::process::ExitCode;
use std::time::Duration;

use agent::Status;
use anyhow::Result;
use engine::Name;

use crate::account;
use crate::output::{self, bytes, duration, percent};
use crate::socket::SocketArg;

const SHOWN_RESTRICTIONS: usize = 10;

/// Show what the running agent has fetched and saved; fails if none is serving
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: SocketArg,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let status = agent::client::status(&args.socket.path)?;
    if args.json {
        output::json(&status)?;
    } else {
        rows(&status)
            .iter()
            .try_for_each(|(label, value)| output::line(format_args!("{label:<10}{value}")))?;
        if !status.sources.is_empty() {
            output::line("")?;
            output::table(
                &account::COLUMNS,
                status.sources.iter().map(|it| account::cells(it).into()),
            )?;
        }
        if !status.restrictions.is_empty() {
            output::line("")?;
        }
        let mut shown = status.restrictions.iter().take(SHOWN_RESTRICTIONS);
        shown.try_for_each(|it| output::line(account::sentence(it)))?;
        if let Some(rest @ 1..) = status.restrictions.len().checked_sub(SHOWN_RESTRICTIONS) {
            output::line(format_args!("and {rest} more, which --json lists"))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn rows(status: &Status) -> Vec<(&'static str, String)> {
    let Status { table, total, .. } = status;
    let seconds = |span: f64| duration(Duration::try_from_secs_f64(span).unwrap_or_default());
    let part = |count: u64| match total.fetched_bytes {
        0 => bytes(count),
        fetched => format!(
            "{} ({})",
            bytes(count),
            percent(count as f64 / fetched as f64)
        ),
    };
    let contents = match table.files {
        0 => "empty".to_owned(),
        files => {
            let predictor = Name::from(table.predictor.as_str());
            format!(
                "{predictor}: {files} paths, {} episodes, {} rules",
                table.episodes, table.rules
            )
        }
    };
    let mut rows = vec![
        (
            "agent",
            format!("process {}, up {}", status.pid, seconds(status.uptime_s)),
        ),
        ("table", contents),
        ("triggers", total.triggers.to_string()),
        ("fetched", bytes(total.fetched_bytes)),
        ("used", part(total.used_bytes)),
        ("late", part(total.late_bytes)),
        ("wasted", part(total.wasted_bytes)),
        (
            "pending",
            format!(
                "{} of a budget of {}",
                bytes(status.pending_bytes),
                bytes(status.budget_bytes)
            ),
        ),
        (
            "saved",
            format!(
                "about {}; programs still waited {}",
                seconds(total.saved_s),
                seconds(total.waited_s)
            ),
        ),
        (
            "watched",
            format!(
                "{} ({} of the time); now {}",
                seconds(status.watched_s),
                percent((status.watched_s / status.uptime_s).min(1.0)),
                if status.watching {
                    "watching"
                } else {
                    "resting"
                }
            ),
        ),
        (
            "cost",
            format!(
                "{} of processor time, {} of memory",
                seconds(status.cpu_s),
                bytes(status.resident_bytes)
            ),
        ),
    ];
    if status.hints != Default::default() {
        let hints = status.hints;
        let [fetched, wasted, released] = [
            hints.fetched_bytes,
            hints.wasted_bytes,
            hints.released_bytes,
        ]
        .map(bytes);
        let open = hints.streams;
        let text = format!("{open} open; {fetched} fetched, {wasted} wasted, {released} released");
        rows.push(("hints", text));
    }
    let notes = [
        (
            "stale",
            status.stale_files,
            "predicted files had changed or gone; train again",
        ),
        (
            "skipped",
            status.suppressed_triggers,
            "triggers of sources that were stopped",
        ),
        (
            "unaided",
            status.held_back_launches,
            "cold launches, to measure the gain",
        ),
        (
            "dropped",
            status.dropped_files,
            "predicted files found a queue full",
        ),
        (
            "lost",
            status.lost_events,
            "events came faster than they were read",
        ),
    ];
    let noteworthy = notes.into_iter().filter(|&(_, count, _)| count > 0);
    rows.extend(noteworthy.map(|(label, count, what)| (label, format!("{count} {what}"))));
    rows.extend(status.paused.clone().map(|reason| ("paused", reason)));
    rows
}
