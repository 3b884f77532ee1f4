//! The recorder at a steady, high rate: losses, memory, processor time and bytes on disk.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use engine::event::Op;
use store::trace::{Trace, segments_in};

use super::footprint::{memory, processor_share};
use crate::guard::{Child, Scratch};
use crate::project;
use crate::report::{self, MIB};
use crate::shell::{Run, wait_until};
use crate::stats::Summary;

const FILES: usize = 6000;
const FILE_PAGES: u64 = 4;
/// After a stall the load catches up by this much at most, so that its rate stays the one asked for.
const MOST_BEHIND: Duration = Duration::from_millis(100);

/// Record a steady stream of opens and reads
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Events a second
    #[arg(long, default_value_t = 200_000)]
    rate: u32,

    /// How long to keep it up
    #[arg(long, default_value = "60s", value_parser = humantime::parse_duration)]
    duration: Duration,
}

fn make_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut random = fastrand::Rng::with_seed(1);
    let make = |number: usize| {
        let name: String = (0..12).map(|_| random.lowercase()).collect();
        let path = folder.join(format!("package-{}/{name}.txt", number / 50));
        fs::create_dir_all(path.parent().unwrap_or(folder))?;
        fs::write(
            &path,
            vec![b'x'; (FILE_PAGES as usize * 4096) + random.usize(..4096)],
        )?;
        Ok(path)
    };
    (0..FILES).map(make).collect()
}

/// Opens files at random and reads each in places that cannot be merged. Returns the events made.
fn load(files: &[PathBuf], args: &Args) -> Result<u64> {
    let mut random = fastrand::Rng::with_seed(2);
    let (began, mut due, mut events) = (Instant::now(), Instant::now(), 0);
    let mut buffer = [0; 512];
    while began.elapsed() < args.duration {
        for _ in 0..50 {
            let file = File::open(&files[random.usize(..files.len())])?;
            for _ in 0..3 {
                file.read_exact_at(&mut buffer, 4096 * random.u64(..FILE_PAGES))?;
            }
        }
        events += 200;
        due = due.max(Instant::now() - MOST_BEHIND) + Duration::from_secs(200) / args.rate.max(1);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(events)
}

pub fn run(args: Args) -> Result<()> {
    let binary = project::forefetch_as_root()?;
    let scratch = Scratch::new()?;
    let [folder, trace, log] = ["files", "trace", "log"].map(|name| scratch.join(name));
    let files = make_files(&folder)?;
    let mut record = Command::new(&binary);
    record
        .arg("record")
        .arg("-o")
        .arg(&trace)
        .arg("--under")
        .arg(&folder);
    let mut recorder = Child::spawn(record.stderr(File::create(&log)?))?;
    wait_until("the recorder", Duration::from_secs(60), || {
        recorder.ensure_running("the recorder")?;
        Ok(fs::read_to_string(&log)?.contains("recording to"))
    })?;

    let (pid, began) = (recorder.id(), Instant::now());
    let (mut resident, mut durable_s) = (Vec::new(), f64::NAN);
    let (made, share) = std::thread::scope(|scope| {
        let load = scope.spawn(|| load(&files, &args));
        let share = scope.spawn(|| processor_share(pid, args.duration));
        while !load.is_finished() {
            resident.push(memory(pid, "VmRSS:")?);
            if durable_s.is_nan() && !segments_in(&trace)?.is_empty() {
                durable_s = began.elapsed().as_secs_f64();
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        let made = load.join().ok().context("the load failed")??;
        anyhow::Ok((made, share.join().ok().context("the timer failed")??))
    })?;
    let rate = made as f64 / args.duration.as_secs_f64();
    let peak = memory(pid, "VmHWM:")?;
    recorder.stop()?;
    let stats_s = Command::new(&binary).arg("stats").arg(&trace).time()?;
    let file_count = segments_in(&trace)?.len();
    let trace = Trace::open(&[trace])?;
    let (found, lost) = count(&trace)?;

    let fifths = resident.chunks(resident.len().div_ceil(5).max(1));
    let fifths: Vec<f64> = fifths
        .map(|part| Summary::of(part.iter().copied()).median)
        .collect();
    let shown: Vec<String> = fifths
        .iter()
        .map(|bytes| format!("{:.1}", bytes / MIB))
        .collect();
    let bytes_each = trace.bytes() as f64 / trace.rows() as f64;
    let rows = [
        ("events made", format!("{made}, {rate:.0} a second")),
        (
            "found in the trace",
            format!("{found}, and {lost} counted as lost"),
        ),
        (
            "resident, by fifths",
            format!("{} MiB; at most {:.1}", shown.join(", "), peak / MIB),
        ),
        (
            "processor",
            format!(
                "{:.1}% of a core, {:.0} ns an event",
                share * 100.0,
                share * 1e9 / rate
            ),
        ),
        (
            "on disk",
            format!("{bytes_each:.1} bytes an event, in {file_count} files"),
        ),
        ("first event durable after", format!("{durable_s:.1} s")),
        (
            "read by `stats`",
            format!(
                "{:.1} million a second",
                trace.rows() as f64 / stats_s / 1e6
            ),
        ),
    ];
    println!(
        "### Recording for {}\n",
        humantime::format_duration(args.duration)
    );
    report::table(
        &["", "measured"],
        rows.map(|(what, figure)| vec![what.to_owned(), figure]),
    );
    let results = serde_json::json!({
        "made": made, "found": found, "lost": lost, "events_per_s": rate, "resident_bytes": fifths,
        "peak_resident_bytes": peak, "processor_share": share, "bytes_per_event": bytes_each,
        "durable_s": durable_s, "stats_s": stats_s,
    });
    report::json("throughput", &results)
}

/// Our own opens and reads in the trace, and the events that it says were lost.
fn count(trace: &Trace) -> Result<(u64, u64)> {
    let (mut found, mut lost, ours) = (0, 0, std::process::id());
    for event in trace.hosts().flat_map(|host| host.events()) {
        let event = event?;
        match event.op {
            Op::Open | Op::Read if event.pid == ours => found += 1,
            Op::Lost => lost += event.length,
            _ => {}
        }
    }
    Ok((found, lost))
}
