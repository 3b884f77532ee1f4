//! Steal time: what a virtual machine's host kept from it, which spoils a measurement.

use std::fs;

use anyhow::{Context, Result};

/// Columns of `/proc/stat`.
const IDLE: usize = 3;
const STOLEN: usize = 7;

/// Does `work`, and also returns the share of all processors' time that was stolen meanwhile.
pub fn during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    share_during(STOLEN, work)
}

/// The same with the share in which they were idle.
pub fn idle_during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    share_during(IDLE, work)
}

fn share_during<T>(column: usize, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let (part_before, all_before) = ticks(column)?;
    let result = work()?;
    let (part, all) = ticks(column)?;
    let elapsed = all.saturating_sub(all_before).max(1);
    Ok((
        result,
        part.saturating_sub(part_before) as f64 / elapsed as f64,
    ))
}

/// The ticks of one column, and all ticks.
fn ticks(column: usize) -> Result<(u64, u64)> {
    let stat = fs::read_to_string("/proc/stat")?;
    let columns = stat.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks: Vec<u64> = columns.collect::<Result<_, _>>()?;
    let part = ticks.get(column).context("/proc/stat is too short")?;
    Ok((*part, ticks.iter().sum()))
}
