//! The service for a long time under churn: one left alone, and one that is killed over and over.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustix::fs::{Advice, fadvise};
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;

use super::footprint::memory;
use super::service::Service;
use crate::guard::Scratch;
use crate::project;
use crate::report::{self, MIB};
use crate::shell::Run;
use crate::stats::Summary;

const PROGRAMS: usize = 50;
const FILES: usize = 40;
/// Files of a program that get names never seen before, at each of its launches.
const RENAMED: usize = 4;
/// Small, so that pruning and rotation go on throughout.
const MAX_SIZE: u64 = 4 << 20;
const SAMPLE_EVERY: Duration = Duration::from_secs(5);
const SAMPLES_PER_RESTART: usize = 6;
const SAMPLES_PER_RELOAD: usize = 12;
const PERIODS: usize = 5;

/// The service's memory, descriptors and disk use under churn, with kills and restarts
#[derive(Debug, clap::Args)]
pub struct Args {
    /// How long to go on
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    duration: Duration,

    /// The pause between two launches
    #[arg(long, default_value = "100ms", value_parser = humantime::parse_duration)]
    pause: Duration,
}

#[derive(Clone, Copy, Serialize)]
struct Sample {
    resident_bytes: f64,
    descriptors: f64,
    threads: f64,
    state_bytes: f64,
    table_files: f64,
}

impl Sample {
    fn of(service: &Service, folder: &Path) -> Result<Self> {
        let pid = service.process.id();
        let count = |name| {
            Ok::<_, anyhow::Error>(fs::read_dir(format!("/proc/{pid}/{name}"))?.count() as f64)
        };
        let status: serde_json::Value =
            serde_json::from_str(&service.client("status").arg("--json").read()?)?;
        Ok(Self {
            resident_bytes: memory(pid, "VmRSS:")?,
            descriptors: count("fd")?,
            threads: count("task")?,
            state_bytes: bytes_below(&folder.join("state")) as f64,
            table_files: status["table"]["files"].as_f64().unwrap_or(f64::NAN),
        })
    }
}

fn bytes_below(path: &Path) -> u64 {
    let below = fs::read_dir(path).into_iter().flatten().flatten();
    let own = path.metadata().map_or(0, |status| status.len());
    own + below.map(|entry| bytes_below(&entry.path())).sum::<u64>()
}

/// Copies of `cat`, each with files of its own.
struct Churn {
    programs: Vec<(PathBuf, Vec<PathBuf>)>,
    random: fastrand::Rng,
    launches: u64,
}

impl Churn {
    fn new(folder: &Path) -> Result<Self> {
        let mut programs = Vec::new();
        for number in 0..PROGRAMS {
            let home = folder.join(number.to_string());
            fs::create_dir_all(&home)?;
            fs::copy("/bin/cat", home.join("cat"))?;
            let files: Vec<_> = (0..FILES).map(|file| home.join(file.to_string())).collect();
            files
                .iter()
                .try_for_each(|file| fs::write(file, [b'x'; 8192]))?;
            programs.push((home.join("cat"), files));
        }
        rustix::fs::syncfs(File::open(folder)?)?;
        Ok(Self {
            programs,
            random: fastrand::Rng::with_seed(1),
            launches: 0,
        })
    }

    fn launch(&mut self) -> Result<()> {
        let (program, files) = &mut self.programs[self.random.usize(..PROGRAMS)];
        for file in &mut files[..RENAMED] {
            let fresh = file.with_file_name(format!("{:016x}", self.random.u64(..)));
            fs::rename(&file, &fresh)?;
            *file = fresh;
        }
        for file in files.iter().step_by(4) {
            fadvise(File::open(file)?, 0, None, Advice::DontNeed)?;
        }
        self.launches += 1;
        Command::new(program).args(files).time().map(drop)
    }
}

pub fn run(args: Args) -> Result<()> {
    let binary = project::forefetch_as_root()?;
    let scratch = Scratch::new()?;
    let [files, calm, rough] = ["files", "calm", "rough"].map(|name| scratch.join(name));
    let mut churn = Churn::new(&files)?;
    let config = format!("max_size = {MAX_SIZE}");
    let start = |folder| Service::start(&binary, folder, &files, &config);
    let (steady, mut victim) = (start(&calm)?, start(&rough)?);
    let (began, mut samples, mut restarts) = (Instant::now(), Vec::new(), 0);
    while began.elapsed() < args.duration {
        let round = Instant::now();
        while round.elapsed() < SAMPLE_EVERY {
            churn.launch()?;
            std::thread::sleep(args.pause);
        }
        samples.push([Sample::of(&steady, &calm)?, Sample::of(&victim, &rough)?]);
        if samples.len() % SAMPLES_PER_RELOAD == 0 {
            kill_process(Pid::from_child(&steady.process.process), Signal::HUP)?;
        }
        if samples.len() % SAMPLES_PER_RESTART == 0 {
            restarts += 1;
            if restarts % 3 == 0 {
                victim.client("forget").arg(files.join("0")).read()?;
                ensure!(
                    victim.process.stop()?.success(),
                    "the service did not stop cleanly"
                );
            } else {
                victim.kill()?;
            }
            victim = start(&rough)?;
        }
    }

    let minutes = began.elapsed().as_secs_f64() / 60.0;
    println!("### {} launches in {minutes:.1} minutes\n", churn.launches);
    let titles = [
        "left running".to_owned(),
        format!("restarted {restarts} times"),
    ];
    for (which, folder) in [&calm, &rough].into_iter().enumerate() {
        println!("The service that was {}:\n", titles[which]);
        show(&samples.iter().map(|both| both[which]).collect::<Vec<_>>());
        let log = fs::read_to_string(folder.join("log"))?;
        let is_routine = |line: &&str| line.contains("ready, ") || line.contains("reloaded");
        log.lines()
            .filter(|line| !is_routine(line))
            .for_each(|line| println!("It said: {line}"));
    }
    report::json(
        "soak",
        &serde_json::json!({ "launches": churn.launches, "samples": samples }),
    )
}

fn show(samples: &[Sample]) {
    let periods = samples.chunks(samples.len().div_ceil(PERIODS).max(1));
    let rows = periods.zip(1..).map(|(period, number)| {
        let of = |figure: fn(&Sample) -> f64| Summary::of(period.iter().map(figure));
        vec![
            format!("{number}"),
            format!("{:.1}", of(|it| it.resident_bytes).per(MIB)),
            format!("{:.0}", of(|it| it.descriptors)),
            format!("{:.0}", of(|it| it.threads)),
            format!("{:.1}", of(|it| it.state_bytes).per(MIB)),
            format!("{:.0}", of(|it| it.table_files)),
        ]
    });
    let header = [
        "fifth",
        "resident, MiB",
        "descriptors",
        "threads",
        "state, MiB",
        "files in the table",
    ];
    report::table(&header, rows);
}
