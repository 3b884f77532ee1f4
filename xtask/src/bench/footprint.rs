//! The agent's own costs, with a large table.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use engine::table::{Action, Episode, File, FileId, Micros, Start, Step, Table, Variant, Version};
use engine::{Name, Pages};

use super::agent::{Agent, Anticipation};
use super::testbed::{self, Testbed};
use super::workloads::{self, Root, Workload};
use crate::disk::Speed;
use crate::report::{self, MIB};
use crate::shell::Run;

const FILES_PER_PROGRAM: usize = 100;

/// The agent's trigger latency, idle processor time and resident size
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many files the table names
    #[arg(long, default_value_t = 100_000)]
    files: usize,

    /// Cold launches of each of four programs
    #[arg(long, default_value_t = 5)]
    runs: u32,

    /// How long to watch the idle agent
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    idle: Duration,

    #[command(flatten)]
    testbed: testbed::Options,
}

pub fn run(args: Args) -> Result<()> {
    let testbed = Testbed::open(args.testbed)?;
    let names = ["gcc", "pdflatex", "script", "java"].into_iter();
    let programs = names.map(workloads::named).collect::<Result<Vec<_>>>()?;
    let mut table = store::table::load(&testbed.auto_table(&programs)?)?;
    let real_files = table.files.clone();
    while table.files.len() < args.files {
        add_program(&mut table, &testbed.mount_point().to_string_lossy());
    }
    let path = testbed.path("large.table");
    store::table::save(&table, &path)?;

    let drive = testbed.attach(Speed::Network)?;
    let launch_all = |agent: &Agent, cold: &dyn Fn(&Workload) -> Result<()>| {
        for program in (0..args.runs).flat_map(|_| &programs) {
            cold(program)?;
            agent.settled()?;
        }
        let latency = agent.settled()?.trigger_latency_us;
        (latency.and_then(|it| it.median.zip(it.p99))).context("the agent saw no trigger")
    };
    let start = |root: &Root, program: &Workload| root.command(&program.test()).time().map(drop);

    let root = drive.cold()?;
    programs.iter().try_for_each(|it| start(&root, it))?;
    let evicted = launch_all(
        &Agent::start(&testbed, &path, Anticipation::Off)?,
        &|program| {
            real_files
                .iter()
                .for_each(|file| evict(file.path.as_path()));
            // The agent sees those opens too, and is to be done with them.
            std::thread::sleep(Duration::from_millis(100));
            start(&root, program)
        },
    )?;
    drop(root);
    let agent = Agent::start(&testbed, &path, Anticipation::Off)?;
    let remounted = launch_all(&agent, &|program| start(&drive.cold()?, program))?;
    let resident = memory(agent.id(), "VmRSS:")?;
    let peak = memory(agent.id(), "VmHWM:")?;
    let idle_share = processor_share(agent.id(), args.idle)?;

    println!(
        "### The agent with {} files in its table\n",
        table.files.len()
    );
    let latency = |(median, p99)| format!("{median:.0} µs, 99th percentile {p99:.0} µs");
    let size = format!("{:.1} MiB, at most {:.1} MiB", resident / MIB, peak / MIB);
    let rows = [
        ("trigger to first `fadvise`, median", latency(evicted)),
        (
            "the same, with folders and inodes to be read first",
            latency(remounted),
        ),
        ("idle", format!("{:.4}% of a core", idle_share * 100.0)),
        ("resident", size),
    ];
    let rows = rows.map(|(what, figure)| vec![what.to_owned(), figure]);
    report::table(&["cost", "measured"], rows);
    let results = serde_json::json!({
        "files": table.files.len(), "idle_share": idle_share,
        "trigger_latency_us": evicted, "trigger_latency_after_mount_us": remounted,
        "resident_bytes": resident, "peak_resident_bytes": peak,
    });
    report::json("footprint", &results)
}

/// Drops a file's pages, and leaves its inode cached. Many paths in a table name no file.
fn evict(path: &Path) {
    if let Some(file) = path.is_file().then(|| fs::File::open(path).ok()).flatten() {
        let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    }
}

/// Adds an episode of a made-up program, with files of its own that are each read in two places.
fn add_program(table: &mut Table, root: &str) {
    let (first, program) = (table.files.len(), table.episodes.len());
    let version = Some(Version {
        size: 64 << 10,
        mtime_ns: Some(0),
    });
    table.files.extend((0..FILES_PER_PROGRAM).map(|index| {
        let path = format!("{root}/usr/lib/program-{program}/modules/module-{index}.so");
        let path = Name::new(path.as_bytes());
        File {
            path,
            version,
            inode: Some((first + index) as u32),
        }
    }));
    let step = |index| Step {
        file: FileId((first + index) as u32),
        action: Action::Read([Pages::new(0, 4), Pages::new(12, 16)].into()),
        probability: 1.0,
        due: Micros(index as u32 * 1000),
    };
    table.episodes.push(Episode {
        start: Start::Launch,
        user: 0,
        triggers: vec![FileId(first as u32)],
        variants: vec![Variant {
            weight: 3.0,
            seen_ns: 0,
            steps: (0..FILES_PER_PROGRAM).map(step).collect(),
            followers: Vec::new(),
        }],
    });
}

/// A figure of `/proc/PID/status`, in bytes.
pub fn memory(pid: u32, key: &str) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix(key));
    let figure = line.and_then(|line| line.split_whitespace().next());
    Ok(figure
        .with_context(|| format!("no {key}"))?
        .parse::<f64>()?
        * 1024.0)
}

/// The share of one core that all threads of `pid` use during `span`.
pub fn processor_share(pid: u32, span: Duration) -> Result<f64> {
    let mut clock = 0;
    // SAFETY: `clock` is a valid place for the result.
    let failed = unsafe { libc::clock_getcpuclockid(pid as libc::pid_t, &raw mut clock) };
    anyhow::ensure!(failed == 0, "the agent has no processor clock");
    let used = || {
        let mut time = libc::timespec {
            tv_sec: 0,
            tv_nsec: 0,
        };
        // SAFETY: `time` is a valid place for the result.
        let failed = unsafe { libc::clock_gettime(clock, &raw mut time) };
        anyhow::ensure!(failed == 0, "the agent has ended");
        Ok(time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9)
    };
    let (start, before) = (Instant::now(), used()?);
    std::thread::sleep(span);
    Ok((used()? - before) / start.elapsed().as_secs_f64())
}
