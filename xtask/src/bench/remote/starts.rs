//! One row: a program's starts on one mount, with each contender.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::clients::{Client, Server};
use super::workloads::Workload;
use crate::bench::day::service::Service;
use crate::guard::{Cgroup, Child, Scratch};
use crate::link::Link;
use crate::report::{MIB, name, percent};
use crate::shell::Run;
use crate::stats::{median, stall_removed};
use crate::steal;

/// Gigabit Ethernet.
const BYTES_PER_S: f64 = 125e6;
/// The time between launches, in which the service learns.
const PAUSE: Duration = Duration::from_secs(2);
pub const COLUMNS: [&str; 5] = [
    "second start",
    "xargs",
    "exec",
    "service, first start",
    "service",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Contender {
    Xargs,
    Exec,
    Service,
}

#[derive(Clone, Copy, Debug)]
pub struct Situation {
    pub client: Client,
    pub workload: Workload,
    pub delay_ms: f64,
}

pub struct Bench {
    pub binary: PathBuf,
    pub launcher: PathBuf,
    pub runs: u32,
    pub contenders: Vec<Contender>,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
struct Start {
    seconds: f64,
    /// What the server sent.
    bytes: u64,
    /// Shares of the processors' time, which client, link and server use too.
    stolen: f64,
    idle: f64,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Row {
    /// The workload, the client and the delay.
    labels: [String; 3],
    /// By `local`, `cold` or one of [`COLUMNS`].
    starts: BTreeMap<String, Vec<Start>>,
}

impl Row {
    pub fn cells(&self) -> Vec<String> {
        let typical = |column: &str| {
            let all = self.starts.get(column)?;
            let mebibytes = median(all.iter().map(|it| it.bytes as f64 / MIB));
            Some((median(all.iter().map(|it| it.seconds)), mebibytes))
        };
        let [(local_s, _), (cold_s, cold_mib)] =
            ["local", "cold"].map(|it| typical(it).unwrap_or_default());
        let removed = COLUMNS.map(|column| match typical(column) {
            Some((seconds, mib)) => format!(
                "{} ({mib:.0})",
                percent(stall_removed(cold_s, seconds, local_s))
            ),
            None => String::new(),
        });
        let times = [
            format!("{local_s:.2}"),
            format!("{cold_s:.1} ({cold_mib:.0})"),
        ];
        [&self.labels[..], &times, &removed].concat()
    }
}

impl Bench {
    pub fn measure(
        &self,
        Situation {
            client,
            workload,
            delay_ms,
        }: Situation,
    ) -> Result<Row> {
        let (tree, folder, scope) = (
            workload.tree()?,
            Scratch::new()?,
            Cgroup::for_processor_time(None)?,
        );
        let link = Link::new(Duration::try_from_secs_f64(delay_ms / 1000.0)?, BYTES_PER_S);
        let server = Server::start(client, &tree, link)?;
        let (top, pack) = (server.point(), folder.join("pack"));
        // A pack fits any copy of its tree. This also brings the tree into the server's memory.
        self.prefixed(("--record", &pack), &tree, workload).read()?;
        fs::write(folder.join("names"), names_read(&pack, &top)?)?;
        let mut row = Row {
            labels: [name(workload), name(client), delay_ms.to_string()],
            starts: BTreeMap::new(),
        };
        let mut time = |column: &str, mut command: Command| {
            let before = server.link.carried();
            scope.enter(&mut command)?;
            let ((seconds, stolen), idle) =
                steal::idle_during(|| steal::during(|| command.time()))?;
            let bytes = server.link.carried() - before;
            let start = Start {
                seconds,
                bytes,
                stolen,
                idle,
            };
            eprintln!("xtask: {}, {column}: {start:.2?}", row.labels.join(" "));
            row.starts.entry(column.into()).or_default().push(start);
            anyhow::Ok(())
        };
        let plain = || workload.command(&top);
        for _ in 0..self.runs {
            // The kernel may have reclaimed some of its pages.
            workload.command(&tree).read()?;
            time("local", workload.command(&tree))?;
            let mounted = server.mount()?;
            time("cold", plain())?;
            time(COLUMNS[0], plain())?;
            drop(mounted);
            for contender in &self.contenders {
                match contender {
                    Contender::Xargs => {
                        let _mounted = server.mount()?;
                        let _beside = Child::spawn(&mut xargs(&folder.join("names")))?;
                        time(COLUMNS[1], plain())?;
                    }
                    Contender::Exec => {
                        let _mounted = server.mount()?;
                        time(COLUMNS[2], self.prefixed(("--pack", &pack), &top, workload))?;
                    }
                    Contender::Service => {
                        let state = Scratch::new()?;
                        let service = Service::start(&self.binary, state.path(), &scope, None)?;
                        for column in &COLUMNS[3..] {
                            let _mounted = server.mount()?;
                            time(column, plain())?;
                            std::thread::sleep(PAUSE);
                        }
                        service.stop()?;
                    }
                }
            }
        }
        Ok(row)
    }

    fn prefixed(&self, (flag, pack): (&str, &Path), top: &Path, workload: Workload) -> Command {
        let (mut command, inner) = (Command::new(&self.launcher), workload.command(top));
        command.arg(flag).arg(pack).arg("--root").arg(top).arg("--");
        command.arg(inner.get_program()).args(inner.get_args());
        command.envs(
            inner
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
        command
    }
}

/// The files that the pack reads, below `top` and in order of need, each followed by a NUL.
fn names_read(pack: &Path, top: &Path) -> Result<Vec<u8>> {
    let (pack, mut seen) = (store::pack::load(pack)?, HashSet::new());
    let read = (pack.startup.iter()).filter(|it| it.action.reads() && seen.insert(it.file));
    let top = top.as_os_str().as_encoded_bytes();
    let names = read.map(|it| [top, pack.file(it.file).path.as_bytes(), b"\0"].concat());
    Ok(names.flatten().collect())
}

/// It starts with the program, and runs beside it.
fn xargs(names: &Path) -> Command {
    let mut command = Command::new("xargs");
    command.arg("-0a").arg(names).args(["-P32", "-n8", "cat"]);
    command.stdout(std::process::Stdio::null());
    command
}
