//! The job's time against the number of hosts.

use std::fs;

use anyhow::Result;
use serde_json::json;

use super::hosts::Recordings;
use super::spark::Spark;
use crate::report::{self, MIB};
use crate::shell::Run;

const HOSTS: [u64; 3] = [20, 100, 200];

pub fn measure(spark: &Spark, recordings: &Recordings) -> Result<()> {
    let (trace, mut written) = (spark.folder.join("scale"), 0);
    let (mut rows, mut points) = (vec![], vec![]);
    for hosts in HOSTS {
        recordings.write_fleet(&trace, written..hosts)?;
        written = hosts;
        let output = format!("{hosts}.table");
        let seconds = spark.job("scale", &output).time()?;
        eprintln!("xtask: {hosts} hosts took {seconds:.1} s");
        let mut evidence_bytes = 0;
        for day in fs::read_dir(spark.folder.join(format!("{output}.days")))? {
            evidence_bytes += day?.metadata()?.len();
        }
        let all = store::trace::Trace::open(std::slice::from_ref(&trace))?;
        let sizes = [
            all.bytes(),
            evidence_bytes,
            spark.read(&output)?.len() as u64,
        ];
        let mut row = vec![hosts.to_string(), format!("{:.1}", all.rows() as f64 / 1e6)];
        row.extend(sizes.map(|it| format!("{:.1}", it as f64 / MIB)));
        row.push(format!("{seconds:.1}"));
        rows.push(row);
        points.push((hosts as f64, seconds));
    }
    let (fixed_s, host_s) = least_squares(&points);
    for (row, (hosts, _)) in rows.iter_mut().zip(&points) {
        row.push(format!("{:.1}", fixed_s + host_s * hosts));
    }
    println!("### The job takes {fixed_s:.1} s, and {host_s:.3} s for each host\n");
    #[rustfmt::skip]
    let header = ["hosts", "events, millions", "traces, MiB", "kept day, MiB", "table, MiB", "time, s", "line, s"];
    report::table(&header, rows);
    report::json(
        "fleet-scale",
        &json!({ "points": points, "fixed_s": fixed_s, "host_s": host_s }),
    )
}

/// The intercept and the slope.
fn least_squares(points: &[(f64, f64)]) -> (f64, f64) {
    let mean =
        |of: fn(&(f64, f64)) -> f64| points.iter().map(of).sum::<f64>() / points.len() as f64;
    let (x, y) = (mean(|it| it.0), mean(|it| it.1));
    let slope = (mean(|it| it.0 * it.1) - x * y) / (mean(|it| it.0 * it.0) - x * x);
    (y - slope * x, slope)
}
