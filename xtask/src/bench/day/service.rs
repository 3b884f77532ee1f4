//! `forefetch run` with default settings, and what it has cost so far.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::fd::{FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use engine::account::SourceAccount;
use serde::Deserialize;

use crate::guard::{Cgroup, Child};
use crate::shell::{Run, wait_until};

/// Relative, since a socket's path may have only 107 bytes.
const SOCKET: [&str; 2] = ["--socket", "./agent.sock"];

/// The totals of `forefetch status --json`.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Status {
    pub fetched_bytes: u64,
    pub wasted_bytes: u64,
    pub pending_bytes: u64,
    pub saved_s: f64,
    #[serde(default)]
    pub sources: Vec<SourceAccount>,
}

pub struct Service {
    process: Child,
    /// Holds the service and its children, and nothing else.
    group: Cgroup,
    binary: PathBuf,
    folder: PathBuf,
}

impl Service {
    /// Returns once it serves. It watches only `scope`, and keeps `state` and `log` in `folder`.
    ///
    /// It takes its settings from a `config.toml` there, if there is one.
    pub fn start(
        binary: &Path,
        folder: &Path,
        scope: &Cgroup,
        memory: Option<&Cgroup>,
    ) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let log = folder.join("log");
        let mut command = Command::new(binary);
        command
            .args(["run", "--state-dir", "state"])
            .args(SOCKET)
            .arg("--cgroup")
            .arg(scope.path())
            .current_dir(folder)
            .stdin(Stdio::null())
            .stderr(File::options().create(true).append(true).open(&log)?);
        if folder.join("config.toml").exists() {
            command.args(["--config", "config.toml"]);
        }
        let group = Cgroup::for_processor_time(memory)?;
        for group in memory.into_iter().chain([&group]) {
            group.enter(&mut command)?;
        }
        let mut service = Self {
            process: Child::spawn(&mut command)?,
            group,
            binary: binary.into(),
            folder: folder.into(),
        };
        wait_until("the service", Duration::from_secs(120), || {
            service.process.ensure_running("the service")?;
            Ok(service.status().is_ok())
        })
        .with_context(|| fs::read_to_string(&log).unwrap_or_default())?;
        Ok(service)
    }

    pub fn status(&self) -> Result<Status> {
        let mut command = Command::new(&self.binary);
        command
            .args(["status", "--json"])
            .args(SOCKET)
            .current_dir(&self.folder);
        serde_json::from_str(&command.read()?).context("cannot understand `forefetch status`")
    }

    /// Of all its threads and children, those that have ended too.
    pub fn processor_time(&self) -> Result<Duration> {
        self.group.processor_time()
    }

    /// The `/proc` folders of the service and its children.
    pub fn processes(&self) -> Result<Vec<PathBuf>> {
        let ids = fs::read_to_string(self.group.path().join("cgroup.procs"))?;
        Ok(ids.lines().map(|id| Path::new("/proc").join(id)).collect())
    }

    /// How long the eBPF programs that it holds have run while a [`ProbeClock`] existed.
    pub fn probe_time(&self) -> Result<Duration> {
        let mut programs = BTreeMap::new();
        for entry in fs::read_dir(format!("/proc/{}/fdinfo", self.process.id()))? {
            // A descriptor may be closed while we list them.
            let info = fs::read_to_string(entry?.path()).unwrap_or_default();
            programs.extend(field(&info, "prog_id").zip(field(&info, "run_time_ns")));
        }
        ensure!(!programs.is_empty(), "the service holds no eBPF program");
        Ok(Duration::from_nanos(programs.values().sum()))
    }

    /// Stops it, and returns its processor time with that of the stop.
    pub fn stop(self) -> Result<Duration> {
        let status = self.process.stop()?;
        let log = self.folder.join("log");
        ensure!(
            status.success(),
            "the service failed ({status}); see {}",
            log.display()
        );
        self.group.processor_time()
    }
}

/// The number after `key:` in a file of `/proc`.
pub fn field(text: &str, key: &str) -> Option<u64> {
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix(':'))?;
    value.split_whitespace().next()?.parse().ok()
}

/// Has the kernel time every eBPF program until it is dropped, or this process ends.
pub struct ProbeClock {
    _descriptor: OwnedFd,
}

impl ProbeClock {
    pub fn start() -> Result<Self> {
        const BPF_ENABLE_STATS: libc::c_int = 32;
        const BPF_STATS_RUN_TIME: u32 = 0;
        let kind = BPF_STATS_RUN_TIME;
        // SAFETY: the command's only attribute is this `u32`, which the kernel reads.
        let result = unsafe {
            libc::syscall(
                libc::SYS_bpf,
                BPF_ENABLE_STATS,
                &raw const kind,
                size_of_val(&kind),
            )
        };
        if result < 0 {
            return Err(std::io::Error::last_os_error()).context("cannot enable eBPF statistics");
        }
        // SAFETY: the call has returned a new descriptor, which nothing else owns.
        let _descriptor = unsafe { OwnedFd::from_raw_fd(result as libc::c_int) };
        Ok(Self { _descriptor })
    }
}
