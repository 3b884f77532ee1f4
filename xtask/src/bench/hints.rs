//! Programs that know what they will read: without hints, beside vmtouch, and with hints.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use crate::disk::{Disk, Speed};
use crate::guard::{Cgroup, Child, Scratch};
use crate::project;
use crate::report::{self, MIB};
use crate::shell::{self, Run};
use crate::stats::Summary;

const SMALL_FILES: u64 = 1500;
const RECORD: u64 = 8 << 10;
const STRIDE: usize = 256 << 10;
const LIMIT: u64 = 48 << 20;
const SCANNED: u64 = LIMIT * 5 / 4;
const LARGE: u64 = LIMIT * 10;
/// Relative, since a socket's path may have only 107 bytes.
const SOCKET: [&str; 2] = ["--socket", "./agent.sock"];

/// Hinted programs, beside no hints and `vmtouch -t`
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only these [default: all]
    #[arg(long, value_delimiter = ',')]
    job: Vec<Job>,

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
enum Job {
    /// grep over 1,500 small files in random order
    Grep,
    /// 8 KiB of every 256 KiB of a large file
    Strided,
    /// 2,000 reads of 8 KiB at random places of it
    Random,
    /// grep, with a list of which it reads only every tenth file
    Misled,
    /// Five scans of a file 1.25 times the memory limit
    Rescan,
    /// One scan of a file ten times the memory limit
    Stream,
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
    job: Job,
    disk: Speed,
    method: Method,
    wall_s: Summary,
    read_mib: Summary,
    /// How much of the listed files was cached at the end.
    cached_mib: Summary,
}

impl Job {
    fn disk(self) -> Speed {
        if self == Self::Rescan {
            Speed::Hdd
        } else {
            Speed::Network
        }
    }

    fn is_limited(self) -> bool {
        matches!(self, Self::Rescan | Self::Stream)
    }

    /// The list, and the command, both for the folder above the mount point.
    fn plan(self) -> Result<(Vec<String>, Vec<String>)> {
        let mut random = fastrand::Rng::with_seed(1);
        let range = |offset| format!("disk/large\t{offset}\t{RECORD}");
        let list: Vec<String> = match self {
            Self::Grep | Self::Misled => {
                let mut names: Vec<_> = (0..SMALL_FILES)
                    .map(|n| format!("disk/{}", small_file(n)))
                    .collect();
                random.shuffle(&mut names);
                names
            }
            Self::Strided => (0..LARGE).step_by(STRIDE).map(range).collect(),
            Self::Random => (0..2000)
                .map(|_| range(random.u64(..LARGE / RECORD) * RECORD))
                .collect(),
            Self::Rescan => vec!["disk/scanned".into(); 5],
            Self::Stream => vec!["disk/large".into()],
        };
        let own = std::env::current_exe()?.display().to_string();
        let (words, step) = match self {
            Self::Grep => (vec!["grep", "-c", "e"], 1),
            Self::Misled => (vec!["grep", "-c", "e"], 10),
            Self::Rescan | Self::Stream => (vec!["cksum"], 1),
            Self::Strided | Self::Random => (vec![&*own, "bench", "hints", "--read", "list"], 0),
        };
        let mut command: Vec<String> = words.into_iter().map(String::from).collect();
        if step > 0 {
            command.extend(list.iter().step_by(step).cloned());
        }
        Ok((list, command))
    }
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
    fn compare(&self, job: Job, speed: Speed, methods: &[Method], runs: usize) -> Result<Vec<Row>> {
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
    fn measure(&self, job: Job, disk: &Disk, method: Method, words: &[String]) -> Result<[f64; 3]> {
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

fn read_ranges(list: &Path) -> Result<()> {
    let (file, mut record) = (File::open("disk/large")?, [0; RECORD as usize]);
    for line in fs::read_to_string(list)?.lines() {
        let offset = line.split('\t').nth(1).context("a line has no offset")?;
        file.read_exact_at(&mut record, offset.parse()?)?;
    }
    Ok(())
}

fn small_file(number: u64) -> String {
    format!("small/{}/{number}.txt", number % 30)
}

/// The image, built if it is not there. Small files have from 1 to 16 KiB.
fn image() -> Result<PathBuf> {
    let image = project::data()?.join("hints.img");
    if image.exists() {
        return Ok(image);
    }
    let scratch = Scratch::new()?;
    let (tree, unfinished) = (scratch.join("tree"), scratch.join("image"));
    let mut random = fastrand::Rng::with_seed(1);
    let small = (0..SMALL_FILES).map(|number| (small_file(number), random.u64(1 << 10..16 << 10)));
    for (name, bytes) in small.chain([("scanned".into(), SCANNED), ("large".into(), LARGE)]) {
        let path = tree.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&tree))?;
        // Not zeros, for which mke2fs would leave holes.
        fs::write(path, b"a line of text.\n".repeat(bytes as usize / 16))?;
    }
    Command::new("mke2fs")
        .args(["-q", "-t", "ext4", "-b", "4096", "-d"])
        .args([&tree, &unfinished])
        .arg("700M")
        .read()?;
    File::open(&unfinished)?.sync_all()?;
    fs::rename(unfinished, &image)?;
    Ok(image)
}
