//! A Python application as users deploy it: under Docker, under containerd, and with `pip`.

mod engine;
pub mod kubernetes;
pub mod launcher;
mod manifest;
mod node;

use serde::Serialize;

use crate::report::{self, MIB};
use crate::stats::{Summary, median, stall_removed};

/// One timed start.
#[derive(Clone, Copy, Debug, Serialize)]
struct Start {
    seconds: f64,
    disk_bytes: u64,
}

/// The cold starts of one way to start the application, and those that it is measured against.
#[derive(Serialize)]
struct Row {
    name: &'static str,
    starts: Vec<Start>,
    cold: Vec<Start>,
    warm: Vec<Start>,
}

fn print(rows: &[Row]) {
    let seconds = |starts: &[Start]| Summary::of(starts.iter().map(|it| it.seconds));
    let read = |starts: &[Start]| median(starts.iter().map(|it| it.disk_bytes as f64 / MIB));
    let cells = |row: &Row| {
        let [own, cold, warm] = [&row.starts, &row.cold, &row.warm].map(|it| seconds(it));
        let removed = |own| report::percent(stall_removed(cold.median, own, warm.median));
        vec![
            row.name.into(),
            cold.to_string(),
            own.to_string(),
            warm.to_string(),
            removed(own.median),
            removed(own.max),
            format!("{:.0} / {:.0}", read(&row.starts), read(&row.cold)),
        ]
    };
    let header = [
        "",
        "cold, s",
        "with forefetch, s",
        "warm, s",
        "stall removed",
        "at worst",
        "MiB read, with / without",
    ];
    report::table(&header, rows.iter().map(cells));
}
