//! `forefetch run` from empty state: how soon it helps, and whether it still does after a restart.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use super::testbed::{self, Testbed};
use super::workloads::{self, Workload};
use crate::disk::Speed;
use crate::guard::{Child, Scratch};
use crate::report::{self, percent};
use crate::shell::{Run, wait_until};
use crate::stats::{Summary, median, stall_removed};

const LAUNCHES: usize = 10;
/// Cold and warm launches without the service, for each program and run.
const BASELINES: usize = 2;

/// The stall that the service removes from a program's first launches, with no configuration
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The programs to launch, each for a service of its own
    #[arg(long = "workload", default_values = ["gcc", "pdflatex", "scipy"])]
    workloads: Vec<String>,

    /// The disk to launch them from
    #[arg(long, default_value = "network")]
    disk: Speed,

    /// How often to start from empty state
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,

    #[command(flatten)]
    testbed: testbed::Options,
}

/// A running service that keeps everything in one folder.
pub struct Service {
    pub process: Child,
    binary: PathBuf,
    folder: PathBuf,
}

impl Service {
    /// Returns once it serves. It watches only `under`, and adds to the file `log`.
    pub fn start(binary: &Path, folder: &Path, under: &Path, config: &str) -> Result<Self> {
        fs::create_dir_all(folder)?;
        fs::write(folder.join("config.toml"), config)?;
        let log = File::options()
            .create(true)
            .append(true)
            .open(folder.join("log"))?;
        let mut command = client(binary, folder, "run");
        command
            .args(["--state-dir", "state", "--config", "config.toml", "--under"])
            .arg(under);
        let process = Child::spawn(command.stdin(Stdio::null()).stderr(log))?;
        let mut service = Self {
            process,
            binary: binary.into(),
            folder: folder.into(),
        };
        wait_until("the service", Duration::from_secs(120), || {
            service.process.ensure_running("the service")?;
            Ok(service.client("status").read().is_ok())
        })
        .with_context(|| fs::read_to_string(folder.join("log")).unwrap_or_default())?;
        Ok(service)
    }

    pub fn client(&self, subcommand: &str) -> Command {
        client(&self.binary, &self.folder, subcommand)
    }

    pub fn kill(mut self) -> Result<()> {
        self.process.process.kill()?;
        self.process.stop().map(drop)
    }
}

fn client(binary: &Path, folder: &Path, subcommand: &str) -> Command {
    let mut command = Command::new(binary);
    // Relative, since a socket's path may have only 107 bytes.
    command
        .current_dir(folder)
        .args([subcommand, "--socket", "./agent.sock"]);
    command
}

pub fn run(args: Args) -> Result<()> {
    let testbed = Testbed::open(args.testbed)?;
    let drive = testbed.attach(args.disk)?;
    let (mut rows, mut results) = (vec![], vec![]);
    for name in &args.workloads {
        let workload = workloads::named(name)?;
        let (mut cold, mut warm, mut runs) = (vec![], vec![], vec![]);
        for _ in 0..args.runs {
            for _ in 0..BASELINES {
                let root = drive.cold()?;
                cold.push(root.command(&workload.training()).time()?);
                root.empty_tmp()?;
                warm.push(root.command(&workload.training()).time()?);
            }
            runs.push(launches(&testbed, &drive, workload)?);
        }
        let (cold, warm) = (Summary::of(cold), Summary::of(warm));
        let removed = |launch: usize| {
            let seconds = median(runs.iter().map(|times: &Vec<f64>| times[launch]));
            stall_removed(cold.median, seconds, warm.median)
        };
        let shown = [0, 1, 3, LAUNCHES - 1, LAUNCHES, LAUNCHES + 1].map(removed);
        let times = [name.clone(), format!("{cold:.2}"), format!("{warm:.2}")];
        rows.push([&times[..], &shown.map(percent)].concat());
        results.push(serde_json::json!({
            "workload": name, "none_s": cold, "warm_s": warm, "launches_s": runs,
            "fourth": shown[2], "tenth": shown[3], "after_restart": shown[4], "after_kill": shown[5],
        }));
    }
    println!(
        "### Stall removed by the service on `{}`, from empty state\n",
        args.disk
    );
    let header = [
        "program",
        "cold, s",
        "warm, s",
        "1st",
        "2nd",
        "4th",
        "10th",
        "after a restart",
        "after kill -9",
    ];
    report::table(&header, rows);
    report::json("service", &serde_json::json!({ "results": results }))
}

/// The times of ten cold launches with no pause between them, then of one after each restart.
fn launches(testbed: &Testbed, drive: &testbed::Drive, workload: &Workload) -> Result<Vec<f64>> {
    let folder = Scratch::new()?;
    let binary = PathBuf::from(testbed.forefetch("run").get_program());
    let start = || Service::start(&binary, folder.path(), &testbed.mount_point(), "");
    let launch = || drive.cold()?.command(&workload.training()).time();
    let service = start()?;
    let mut times = (0..LAUNCHES)
        .map(|_| launch())
        .collect::<Result<Vec<_>>>()?;
    service.process.stop()?;
    let service = start()?;
    times.push(launch()?);
    service.kill()?;
    let _service = start()?;
    times.push(launch()?);
    Ok(times)
}
