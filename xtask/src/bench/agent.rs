//! A running `forefetch agent`, or service, that watches the image and nothing else.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::testbed::Testbed;
use crate::guard::Child;
use crate::shell::{Run, wait_until};

const TIMEOUT: Duration = Duration::from_secs(120);

/// When the agent may fetch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anticipation {
    /// Once a program has started.
    Off,
    /// Also before, for programs that tend to come next.
    On,
}

/// The part of `forefetch status --json` that benchmarks use.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub struct Status {
    pub triggers: u64,
    pub fetched_bytes: u64,
    wasted_bytes: u64,
    pending_bytes: u64,
    pub saved_s: f64,
    queued: u64,
    pub trigger_latency_us: Option<Latency>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
pub struct Latency {
    pub median: Option<f64>,
    pub p99: Option<f64>,
}

impl Status {
    /// Once the program has ended, what has not been used yet never will be.
    pub fn unused_bytes(&self) -> u64 {
        self.wasted_bytes + self.pending_bytes
    }
}

pub struct Agent<'a> {
    testbed: &'a Testbed,
    process: Child,
}

impl<'a> Agent<'a> {
    /// About how long [`Self::settled`] takes at least.
    pub const SETTLING: Duration = Duration::from_millis(20);

    /// Returns once the agent is attached and serving.
    pub fn start(testbed: &'a Testbed, table: &Path, anticipation: Anticipation) -> Result<Self> {
        let mut command = testbed.forefetch("agent");
        (command.arg("--table").arg(table))
            .args((anticipation == Anticipation::Off).then_some("--no-anticipate"));
        Self::spawn(testbed, command)
    }

    /// The same for the service, with the folder `state`. It fetches nothing before a launch.
    pub fn start_service(testbed: &'a Testbed, state: &Path) -> Result<Self> {
        let config = testbed.path("config.toml");
        std::fs::write(&config, "anticipate = false\n")?;
        let mut command = testbed.forefetch("run");
        (command.arg("--state-dir").arg(state).arg("--config")).arg(config);
        Self::spawn(testbed, command)
    }

    /// Returns when it has saved its state.
    pub fn stop(self) -> Result<()> {
        self.process.stop().map(drop)
    }

    fn spawn(testbed: &'a Testbed, mut command: Command) -> Result<Self> {
        let log = testbed.path("agent.log");
        command
            .args(["--socket", SOCKET])
            .current_dir(testbed.path(""))
            .arg("--under")
            .arg(testbed.mount_point())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(&log)?);
        let process = Child::spawn(&mut command)?;
        let mut agent = Self { testbed, process };
        wait_until("the agent", TIMEOUT, || {
            agent.process.ensure_running("the agent")?;
            Ok(agent.report().is_ok())
        })
        .with_context(|| std::fs::read_to_string(&log).unwrap_or_default())?;
        Ok(agent)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Its status, once it has nothing left to do.
    pub fn settled(&self) -> Result<Status> {
        let mut latest = self.status()?;
        wait_until("the agent to fall idle", TIMEOUT, || {
            std::thread::sleep(Self::SETTLING);
            let earlier = std::mem::replace(&mut latest, self.status()?);
            Ok(latest.queued == 0 && latest == earlier)
        })?;
        Ok(latest)
    }

    pub fn status(&self) -> Result<Status> {
        serde_json::from_str(&self.report()?).context("cannot understand `forefetch status`")
    }

    fn report(&self) -> Result<String> {
        self.testbed
            .forefetch("status")
            .args(["--json", "--socket", SOCKET])
            .current_dir(self.testbed.path(""))
            .read()
    }
}

/// Relative, since a socket's path may have only 107 bytes.
const SOCKET: &str = "./agent.sock";
