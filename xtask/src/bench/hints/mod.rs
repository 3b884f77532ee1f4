//! Programs that know what they will read: without hints, beside vmtouch, and with hints.

mod patterns;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use self::patterns::{AccessPattern, LIMIT, image, read_ranges};
use crate::disk::{Disk, Speed};
use crate::guard::{Cgroup, Child, Scratch};
use crate::project;
use crate::report::{self, MIB};
use crate::shell::{self, Run};
use crate::stats::Summary;

/// Relative, since a socket's path may have only 107 bytes.
const SOCKET: [&str; 2] = ["--socket", "./agent.sock"];

/// Hinted programs, beside no hints and `vmtouch -t`
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only these [default: all]
    #[arg(long, value_delimiter = ',')]
    job: Vec<AccessPattern>,

    /// Only these [default: all]
    #[arg(long, value_delimiter = ',')]
    method: Vec<Method>,

    /// Use this disk for every job
    #[arg(long)]
    disk: Option<Speed>,

    #[arg(long, default_value_t = 3)]
    runs: usize,

    /// Be the program that reads the ranges of this list
    #[arg(long, hide = true)]
    read: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Method {
    None,
    /// `vmtouch -t` on the list's files, started with the program
    Vmtouch,
    Hints,
    /// Hints, with the agent inside the program's memory limit, so that the kernel enforces it
    Confined,
}

#[derive(Serialize)]
struct Row {
    job: AccessPattern,
    disk: Speed,
    method: Method,
    wall_s: Summary,
    read_mib: Summary,
    /// How much of the listed files was cached at the end.
    cached_mib: Summary,
}

pub fn run(args: Args) -> Result<()> {
    if let Some(list) = &args.read {
        return read_ranges(list);
    }
    let binary = project::forefetch_as_root()?;
    shell::install(&["vmtouch", "e2fsprogs"])?;
    let bench = Bench {
        image: image()?,
        binary,
        scratch: Scratch::new()?,
    };
    let mut rows = Vec::new();
    for job in or_all(&args.job) {
        let mut methods = or_all(&args.method);
        methods.retain(|&method| method != Method::Confined || job.is_limited());
        rows.extend(bench.compare(job, args.disk.unwrap_or(job.disk()), &methods, args.runs)?);
    }
    let header = [
        "job",
        "disk",
        "method",
        "seconds",
        "of unhinted",
        "MiB read",
        "MiB cached after",
    ];
    report::table(&header, rows.iter().map(|row| cells(row, &rows)));
    report::json("hints", &rows)
}

fn or_all<T: ValueEnum>(chosen: &[T]) -> Vec<T> {
    if chosen.is_empty() {
        T::value_variants()
    } else {
        chosen
    }
    .to_vec()
}

fn cells(row: &Row, rows: &[Row]) -> Vec<String> {
    let unhinted = rows
        .iter()
        .find(|other| other.job == row.job && other.method == Method::None);
    vec![
        format!("{:?}", row.job).to_lowercase(),
        row.disk.to_string(),
        format!("{:?}", row.method).to_lowercase(),
        row.wall_s.to_string(),
        unhinted.map_or("-".into(), |it| {
            report::percent(row.wall_s.median / it.wall_s.median)
        }),
        format!("{:.0}", row.read_mib.median),
        format!("{:.0}", row.cached_mib.median),
    ]
}

struct Bench {
    binary: PathBuf,
    image: PathBuf,
    scratch: Scratch,
}

impl Bench {
    /// The methods take turns, so that they share whatever else the machine is doing.
    fn compare(
        &self,
        job: AccessPattern,
        speed: Speed,
        methods: &[Method],
        runs: usize,
    ) -> Result<Vec<Row>> {
        eprintln!("xtask: {job:?} on {speed}");
        let (list, words) = job.plan()?;
        fs::write(self.scratch.join("list"), list.join("\n") + "\n")?;
        let mut files: Vec<&str> = list
            .iter()
            .filter_map(|line| line.split('\t').next())
            .collect();
        files.dedup();
        fs::write(self.scratch.join("files"), files.join("\n") + "\n")?;
        let disk = Disk::attach(speed, &self.image)?;
        let mut samples = vec![Vec::new(); methods.len()];
        for _ in 0..runs {
            for (&method, samples) in methods.iter().zip(&mut samples) {
                samples.push(self.measure(job, &disk, method, &words)?);
            }
        }
        let rows = methods.iter().zip(samples).map(|(&method, samples)| {
            let [wall_s, read_mib, cached_mib] =
                [0, 1, 2].map(|at| Summary::of(samples.iter().map(|it| it[at])));
            Row {
                job,
                disk: speed,
                method,
                wall_s,
                read_mib,
                cached_mib,
            }
        });
        Ok(rows.collect())
    }

    /// One cold run: its seconds, the MiB that the disk served, and the MiB left in the cache.
    fn measure(
        &self,
        job: AccessPattern,
        disk: &Disk,
        method: Method,
        words: &[String],
    ) -> Result<[f64; 3]> {
        let group = job
            .is_limited()
            .then(|| Cgroup::with_memory_limit(LIMIT))
            .transpose()?;
        let _mount = disk.mount_cold(&self.scratch.join("disk"))?;
        let (mut program, mut vmtouch) = (self.command(&words[0]), self.command("vmtouch"));
        let mut agent = None;
        if matches!(method, Method::Hints | Method::Confined) {
            agent = Some(self.agent()?);
            program = self.command(&self.binary);
            program
                .args(["hint", "--from", "list"])
                .args(SOCKET)
                .args(["--", &words[0]]);
        }
        let mut _admitted = None;
        if let Some(group) = &group {
            group.enter(&mut program)?;
            group.enter(&mut vmtouch)?;
            let confined = agent.as_ref().filter(|_| method == Method::Confined);
            _admitted = confined.map(|agent| group.admit(agent.id())).transpose()?;
        }
        let before = disk.served()?.bytes;
        vmtouch.args(["-tq", "-b", "files"]);
        let toucher = (method == Method::Vmtouch)
            .then(|| Child::spawn(&mut vmtouch))
            .transpose()?;
        let wall_s = program.args(&words[1..]).time()?;
        drop(toucher);
        let read = disk.served()?.bytes - before;
        Ok([wall_s, read as f64 / MIB, self.cached_bytes()? / MIB])
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command
            .current_dir(self.scratch.path())
            .stdin(Stdio::null());
        command
    }

    /// A new one for each run, which has yet to learn the disk's speed.
    fn agent(&self) -> Result<Child> {
        let mut command = self.command(&self.binary);
        command
            .args(["agent", "--under", "disk"])
            .args(SOCKET)
            .stderr(Stdio::null());
        let mut agent = Child::spawn(&mut command)?;
        shell::wait_until("the agent", Duration::from_secs(60), || {
            agent.ensure_running("the agent")?;
            Ok(self
                .command(&self.binary)
                .arg("status")
                .args(SOCKET)
                .read()
                .is_ok())
        })?;
        Ok(agent)
    }

    fn cached_bytes(&self) -> Result<f64> {
        let report = self.command("vmtouch").args(["-b", "files"]).read()?;
        let pages = report
            .split_once("Resident Pages: ")
            .and_then(|(_, rest)| rest.split_once('/'));
        let pages: f64 = pages.context("cannot understand vmtouch")?.0.parse()?;
        Ok(pages * rustix::param::page_size() as f64)
    }
}
