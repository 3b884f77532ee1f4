//! The cgroup that holds the application's launches, and nothing else.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::guard::Cgroup;
use crate::shell::Run;

/// More than a container runtime takes, and less than the application.
const LEAST_PROCESSOR_TIME: Duration = Duration::from_millis(150);

pub struct Scope {
    /// On cgroup v2, runc puts a container beside its own group. So launches start one level down.
    launches: Cgroup,
    pub group: Cgroup,
}

impl Scope {
    pub fn new() -> Result<Self> {
        let group = Cgroup::for_containers()?;
        let launches = group.child()?;
        Ok(Self { launches, group })
    }

    /// Runs `command` inside, and returns the wall time in seconds.
    pub fn time(&self, mut command: Command) -> Result<f64> {
        let used = self.group.processor_time()?;
        self.launches.enter(&mut command)?;
        let seconds = command.stdin(Stdio::null()).time()?;
        ensure!(
            self.group.processor_time()? - used >= LEAST_PROCESSOR_TIME,
            "the application ran outside the cgroup that the service watches"
        );
        Ok(seconds)
    }
}
