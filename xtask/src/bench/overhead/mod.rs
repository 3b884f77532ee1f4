//! What recording costs programs whose files are all cached, beside other tracers.

mod tracer;

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use serde::Serialize;
use tracer::{Setting, Tracer};

use super::workloads::{self, Root};
use crate::disk::{Disk, Speed};
use crate::guard::Scratch;
use crate::shell::{self, Run};
use crate::stats::{Summary, median};
use crate::{project, report};

/// About 6,000 small files.
const SEARCHED: [&str; 2] = [
    "/usr/share/texlive",
    "/usr/lib/python3/dist-packages/pythran",
];
/// How many unrelated system calls are timed at once.
const CALLS: u32 = 100_000;
/// A program is repeated for this long. Short rounds keep the machine's drift out of their ratios.
const SPAN: Duration = Duration::from_millis(200);

/// The slowdown of cached programs under `forefetch record`, strace, fatrace and bpftrace
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The tracers to compare
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "forefetch,elsewhere,fatrace,bpftrace,strace"
    )]
    tracers: Vec<Tracer>,

    /// The programs to time
    #[arg(long, value_delimiter = ',', default_value = "grep,gcc,cxx,syscall")]
    jobs: Vec<Program>,

    /// How often each tracer is started. Each time, it is compared with runs just before and after
    #[arg(long, default_value_t = 13, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Program {
    /// `grep -r` over thousands of files
    Grep,
    /// gcc compiles and links a small program, which is mostly starting and searching
    Gcc,
    /// g++ does the same with a program that uses the standard library
    Cxx,
    /// A loop of `getppid`
    Syscall,
}

impl Program {
    fn words(self) -> Vec<String> {
        let calls = format!("getppid for 1..{CALLS}");
        let words = match self {
            Self::Grep => [&["grep", "-r", "Knuth"][..], &SEARCHED].concat(),
            Self::Gcc => vec!["gcc", "-O2", "/home/bench/words.c", "-o", "/tmp/a.out"],
            Self::Cxx => vec!["g++", "-O2", "/home/bench/sort.cc", "-o", "/tmp/a.out"],
            Self::Syscall => vec!["perl", "-e", &calls],
        };
        words.into_iter().map(String::from).collect()
    }
}

#[derive(Debug, Serialize)]
struct Outcome {
    tracer: Tracer,
    job: Program,
    untraced_s: Summary,
    /// Over the rounds.
    ratio: Summary,
}

impl Outcome {
    fn cell(&self) -> String {
        match self.job {
            Program::Syscall => {
                let per_call = self.untraced_s.median / f64::from(CALLS) * 1e9;
                format!(
                    "{:+.0} ns on {per_call:.0}",
                    (self.ratio.median - 1.0) * per_call
                )
            }
            _ => format!("{:.2}", self.ratio),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let forefetch = project::forefetch_as_root()?;
    shell::install(&["strace", "fatrace", "bpftrace"])?;
    let scratch = Scratch::new()?;
    let disk = Disk::attach(Speed::Local, &workloads::image()?)?;
    let root = Root::mount_cold(&disk, &scratch.join("root"))?;
    let setting = Setting {
        forefetch: &forefetch,
        root: root.path(),
        scratch: scratch.path(),
    };
    let mut outcomes = Vec::new();
    for &tracer in &args.tracers {
        match measure(&setting, tracer, &args) {
            Err(error) if tracer == Tracer::Bpftrace => {
                eprintln!("xtask: bpftrace does not run here: {error:#}");
            }
            measured => outcomes.extend(measured?),
        }
    }
    show(&args.jobs, &outcomes, root.path())?;
    report::json("overhead", &outcomes)
}

fn measure(setting: &Setting<'_>, tracer: Tracer, args: &Args) -> Result<Vec<Outcome>> {
    let time_all = |wrapper: &[String]| -> Result<Vec<f64>> {
        args.jobs
            .iter()
            .map(|&job| time(setting, wrapper, job))
            .collect()
    };
    let _to_fill_the_cache = time_all(&[])?;
    let mut untraced = vec![time_all(&[])?];
    let mut traced = Vec::new();
    for _ in 0..args.rounds {
        let running = tracer.start(setting)?;
        traced.push(time_all(&tracer.wrapper(setting))?);
        running.finish()?;
        untraced.push(time_all(&[])?);
    }
    let outcome = |(index, &job): (usize, &Program)| {
        let around = untraced
            .windows(2)
            .map(|pair| pair[0][index].midpoint(pair[1][index]));
        Outcome {
            tracer,
            job,
            untraced_s: Summary::of(untraced.iter().map(|times| times[index])),
            ratio: Summary::of(
                traced
                    .iter()
                    .zip(around)
                    .map(|(times, base)| times[index] / base),
            ),
        }
    };
    Ok(args.jobs.iter().enumerate().map(outcome).collect())
}

/// The median of the runs that begin within [`SPAN`].
fn time(setting: &Setting<'_>, wrapper: &[String], job: Program) -> Result<f64> {
    let enter = ["chroot".to_owned(), setting.root.display().to_string()];
    let line = [wrapper, &enter, &job.words()].concat();
    let mut command = Command::new(&line[0]);
    command
        .args(&line[1..])
        .env("LC_ALL", "C")
        .gid(tracer::GROUP);
    let (began, mut times) = (Instant::now(), vec![command.time()?]);
    while began.elapsed() < SPAN {
        times.push(command.time()?);
    }
    Ok(median(times))
}

fn show(jobs: &[Program], outcomes: &[Outcome], root: &Path) -> Result<()> {
    let mut find = Command::new("chroot");
    let files = find
        .arg(root)
        .arg("find")
        .args(SEARCHED)
        .args(["-type", "f"])
        .read()?;
    let titles = jobs.iter().zip(outcomes).map(|(job, outcome)| {
        let ms = outcome.untraced_s.median * 1e3;
        match job {
            Program::Grep => format!("grep -r, {} files, {ms:.0} ms", files.lines().count()),
            Program::Gcc => format!("gcc, {ms:.0} ms"),
            Program::Cxx => format!("g++, {ms:.0} ms"),
            Program::Syscall => "unrelated system call".to_owned(),
        }
    });
    let titles: Vec<_> = std::iter::once("tracer".to_owned()).chain(titles).collect();
    let rows = outcomes.chunks(jobs.len()).map(|row| {
        let name = match row[0].tracer {
            Tracer::Elsewhere => "forefetch, watching another command".to_owned(),
            tracer => format!("{tracer:?}").to_lowercase(),
        };
        std::iter::once(name)
            .chain(row.iter().map(Outcome::cell))
            .collect()
    });
    report::table(&titles.iter().map(String::as_str).collect::<Vec<_>>(), rows);
    Ok(())
}
