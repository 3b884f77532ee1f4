//! Steal time: what a virtual machine's host kept from it, which spoils a measurement.

use std::fs;

use anyhow::{Context, Result};

/// Does `work`, and also returns the share of all processors' time that was stolen meanwhile.
pub fn during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let (stolen_before, all_before) = ticks()?;
    let result = work()?;
    let (stolen, all) = ticks()?;
    let elapsed = all.saturating_sub(all_before).max(1);
    Ok((result, (stolen - stolen_before) as f64 / elapsed as f64))
}

/// The stolen ticks, and all ticks.
fn ticks() -> Result<(u64, u64)> {
    let stat = fs::read_to_string("/proc/stat")?;
    let columns = stat.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks: Vec<u64> = columns.collect::<Result<_, _>>()?;
    let stolen = ticks.last().context("/proc/stat is empty")?;
    Ok((*stolen, ticks.iter().sum()))
}
