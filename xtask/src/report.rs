//! Benchmark results, as Markdown for the docs and JSON for programs.

use anyhow::{Context, Result};
use comfy_table::{Table, presets};
use serde::Serialize;

use crate::project;

/// Prints a Markdown table and a blank line.
pub fn table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    let mut table = Table::new();
    table
        .load_preset(presets::ASCII_MARKDOWN)
        .set_header(header.to_vec())
        .add_rows(rows);
    println!("{table}\n");
}

/// Writes `results` to `results/NAME.json` in the data folder.
pub fn json(name: &str, results: &impl Serialize) -> Result<()> {
    let folder = project::data()?.join("results");
    std::fs::create_dir_all(&folder)?;
    let path = folder.join(format!("{name}.json"));
    std::fs::write(&path, serde_json::to_string_pretty(results)? + "\n")
        .with_context(|| format!("cannot write {}", path.display()))?;
    eprintln!("xtask: wrote {}", path.display());
    Ok(())
}

/// As it is written on the command line.
pub fn name(value: impl clap::ValueEnum) -> String {
    let known = value.to_possible_value();
    known.map_or_else(String::new, |it| it.get_name().into())
}

/// A share of 1 as a whole percentage.
pub fn percent(share: f64) -> String {
    format!("{:.0}%", share * 100.0)
}

pub const MIB: f64 = (1 << 20) as f64;
