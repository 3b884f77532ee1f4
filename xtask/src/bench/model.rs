//! The calibrated analytic model against measured sequential reads.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::disk::{Disk, Speed};
use crate::guard::Scratch;
use crate::project;
use crate::report::{self, MIB};
use crate::shell::{self, Run};
use crate::stats::Summary;

const STREAMS: [usize; 3] = [1, 2, 8];
/// What the streams of one run read together.
const TOTAL_BYTES: usize = 64 << 20;
const REQUEST_BYTES: usize = 64 << 10;

/// The calibrated model against sequential reads with 1, 2 and 8 streams
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The disks to read from
    #[arg(long, value_delimiter = ',', default_value = "network,hdd")]
    disks: Vec<Speed>,

    /// How often to measure each case
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
}

pub fn run(args: Args) -> Result<()> {
    let binary = project::forefetch_as_root()?;
    let scratch = Scratch::new()?;
    let image = image(&scratch)?;
    let (point, profile) = (scratch.join("disk"), scratch.join("profile.json"));
    let (mut rows, mut results) = (Vec::new(), Vec::new());
    for speed in args.disks {
        let disk = Disk::attach(speed, &image)?;
        let mount = disk.mount_cold(&point)?;
        let mut calibrate = Command::new(&binary);
        calibrate.args(["calibrate", "--json", "-o"]);
        let device: Value = serde_json::from_str(&calibrate.args([&profile, &point]).read()?)?;
        drop(mount);
        for streams in STREAMS {
            let times =
                (0..args.runs).map(|_| read_at_once(disk.mount_cold(&point)?.path(), streams));
            let measured = Summary::of(times.collect::<Result<Vec<f64>>>()?);
            let predicted = predict(&binary, &profile, streams)?;
            let error = predicted / measured.median - 1.0;
            rows.push(vec![
                speed.to_string(),
                streams.to_string(),
                format!("{measured:.3}"),
                format!("{predicted:.3}"),
                format!("{:+.1}%", error * 100.0),
            ]);
            results.push(json!({
                "disk": speed, "streams": streams, "measured_s": measured,
                "predicted_s": predicted, "error": error, "device": device,
            }));
        }
    }
    println!("### Reading {} MiB in all\n", TOTAL_BYTES as f64 / MIB);
    report::table(
        &["disk", "streams", "measured, s", "model, s", "error"],
        rows,
    );
    report::json("model", &json!({ "results": results }))
}

fn file_name(streams: usize, stream: usize) -> String {
    format!("{stream}-of-{streams}")
}

fn image(scratch: &Scratch) -> Result<PathBuf> {
    shell::install(&["e2fsprogs"])?;
    let (tree, image) = (scratch.join("tree"), scratch.join("image"));
    fs::create_dir(&tree)?;
    for streams in STREAMS {
        // mke2fs would leave zeros out.
        let content = vec![1; TOTAL_BYTES / streams];
        (0..streams).try_for_each(|n| fs::write(tree.join(file_name(streams, n)), &content))?;
    }
    Command::new("mke2fs")
        .args(["-q", "-t", "ext4", "-b", "4096", "-d"])
        .args([&tree, &image])
        .arg("256M")
        .read()?;
    File::open(&image)?.sync_all()?;
    Ok(image)
}

/// The seconds until each of `streams` threads has read its file.
fn read_at_once(folder: &Path, streams: usize) -> Result<f64> {
    let files = (0..streams).map(|n| File::open(folder.join(file_name(streams, n))));
    let files: Vec<File> = files.collect::<Result<_, _>>()?;
    let read = |mut file: &File| -> Result<()> {
        let mut buffer = vec![0; REQUEST_BYTES];
        while file.read(&mut buffer)? > 0 {}
        Ok(())
    };
    let start = Instant::now();
    std::thread::scope(|scope| {
        let threads: Vec<_> = files
            .iter()
            .map(|file| scope.spawn(|| read(file)))
            .collect();
        (threads.into_iter())
            .try_for_each(|thread| thread.join().ok().context("a reader failed")?)
    })?;
    Ok(start.elapsed().as_secs_f64())
}

fn predict(binary: &Path, profile: &Path, streams: usize) -> Result<f64> {
    let answer = Command::new(binary)
        .args(["model", "--json", "--device"])
        .arg(profile)
        .arg(format!("--streams={streams}"))
        .arg(format!("--file-size={}", TOTAL_BYTES / streams))
        .arg(format!("--request={REQUEST_BYTES}"))
        .read()?;
    let answer: Value = serde_json::from_str(&answer)?;
    (answer["results"][0]["elapsed_s"].as_f64()).context("cannot understand `forefetch model`")
}
