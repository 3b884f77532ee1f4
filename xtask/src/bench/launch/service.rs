//! The service as a contender: it learns from real launches, and each round starts from that state.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use super::contender::{Contender, Launch};
use super::series::Series;
use crate::bench::agent::Agent;
use crate::bench::testbed::{Drive, TRAINING_LAUNCHES, Testbed};
use crate::bench::workloads::Workload;
use crate::disk::Speed;
use crate::shell::Run;

/// The service learns a launch in this time, while its files are still mounted.
const PAUSE: Duration = Duration::from_millis(700);

/// A state folder that is never run on again.
pub struct Learned {
    state: PathBuf,
    pub has_layout: bool,
}

impl Learned {
    /// Has a new service see the training launches, unless the recordings called `set` are reused.
    pub fn on(
        testbed: &Testbed,
        drive: &Drive,
        set: &str,
        workloads: &[&Workload],
    ) -> Result<Self> {
        let state = testbed.recordings(&format!("service-{set}"))?;
        if !state.join("table").exists() {
            let service = Agent::start_service(testbed, &state)?;
            for _ in 0..TRAINING_LAUNCHES {
                for workload in workloads {
                    let root = drive.cold()?;
                    root.command(&workload.training()).read()?;
                    std::thread::sleep(PAUSE);
                }
            }
            service.stop()?;
        }
        Ok(Self {
            state,
            has_layout: true,
        })
    }

    pub fn table(&self) -> PathBuf {
        self.state.join("table")
    }

    /// Launches each once. On `restored`, each is the first program of a new machine.
    pub fn take(&self, testbed: &Testbed, all: &[Series]) -> Result<Vec<Launch>> {
        let mut launches = Vec::new();
        for machine in all.chunk_by(|it, _| it.speed != Speed::Restored) {
            let state = testbed.path("state");
            if state.exists() {
                fs::remove_dir_all(&state)?;
            }
            Command::new("cp")
                .arg("-a")
                .args([&self.state, &state])
                .run()?;
            if !self.has_layout {
                let _most_file_systems_have_none = fs::remove_file(state.join("layout"));
            } else if machine[0].speed == Speed::Restored {
                let _mounted = machine[0].drive.cold()?;
                (testbed.forefetch("layout").arg("--state-dir").arg(&state)).read()?;
            }
            let service = Agent::start_service(testbed, &state)?;
            for series in machine {
                launches.extend(series.take(testbed, Contender::Service, Some(&service))?);
            }
        }
        Ok(launches)
    }
}
