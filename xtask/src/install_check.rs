//! `cargo xtask install-check`: what a user gets from `cargo install`.

use std::process::Command;

use anyhow::{Result, ensure};

use crate::guest::Guest;
use crate::project;
use crate::shell::Run;

/// Few enough requests a second for a stall that emulation cannot hide.
const THROTTLE: u32 = 40;
const SCRIPT: &str = "install forefetch /usr/local/bin
forefetch measure --json --runs 3 -- python3 -c 'import argparse, json, logging, sqlite3'";

/// Install the last commit with `cargo install --git`, and try its `measure` in QEMU
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    let guest = Guest::new()?;
    // Outside the checkout, whose `.cargo` must play no part.
    let elsewhere = tempfile::tempdir()?;
    let commit = Command::new("git")
        .args(["rev-parse", "HEAD"])
        .current_dir(project::root())
        .read()?;
    project::cargo()
        .args([
            "install",
            "--locked",
            "forefetch",
            "--rev",
            &commit,
            "--git",
        ])
        .arg(format!("file://{}", project::root().display()))
        // In a shared folder, cargo would take an earlier build of the checkout for this commit's.
        .arg("--target-dir")
        .arg(elsewhere.path().join("target"))
        .arg("--root")
        .arg(elsewhere.path())
        .current_dir(elsewhere.path())
        .run()?;
    let binary = elsewhere.path().join("bin/forefetch");
    let report = guest.boot(SCRIPT, &[&binary], Some(THROTTLE))?;
    let start = report.find('{').unwrap_or_default();
    let figures: serde_json::Value = serde_json::from_str(&report[start..])?;
    let fetched = figures["fetched_bytes"].as_u64().unwrap_or_default();
    ensure!(fetched > 0, "`measure` prefetched nothing:\n{report}");
    let [cold, prefetched, warm] = ["cold", "prefetched", "warm"]
        .map(|way| figures[way]["median_s"].as_f64().unwrap_or(f64::NAN));
    ensure!(cold > warm, "`measure` made nothing cold:\n{report}");
    println!("ok: cold {cold:.2} s, prefetched {prefetched:.2} s, warm {warm:.2} s");
    Ok(())
}
