//! The launches of one workload on one disk.

use anyhow::Result;

use super::contender::{Contender, Launch};
use super::preload::Preload;
use super::vmtouch::Vmtouch;
use super::wait;
use crate::bench::agent::Agent;
use crate::bench::testbed::{Drive, Testbed};
use crate::bench::workloads::Workload;
use crate::disk::Speed;
use crate::shell::Run;

/// One workload on one disk.
pub struct Series<'a> {
    pub speed: Speed,
    pub drive: &'a Drive,
    pub workload: &'static Workload,
}

impl<'a> Series<'a> {
    pub fn of(speed: Speed, drive: &'a Drive, workloads: &[&'static Workload]) -> Vec<Self> {
        let series = |&workload| Self {
            speed,
            drive,
            workload,
        };
        workloads.iter().map(series).collect()
    }

    /// Launches it once. A launch with `none` is followed by a warm one.
    pub fn take(
        &self,
        testbed: &Testbed,
        contender: Contender,
        agent: Option<&Agent>,
    ) -> Result<Vec<Launch>> {
        let words = self.workload.test();
        let status_before = agent.map(Agent::status).transpose()?;
        let root = self.drive.cold()?;
        let disk = &self.drive.disk;
        let before = disk.served()?;
        let preload = (contender == Contender::Preload)
            .then(|| Preload::load(&root, disk))
            .transpose()?;
        let mut fetched_bytes = disk.served()?.bytes - before.bytes;
        let mut command = match &preload {
            Some(preload) => preload.command(&root, &words),
            None => root.command(&words),
        };
        let vmtouch = (contender == Contender::Vmtouch)
            .then(|| Vmtouch::start(testbed, self.workload))
            .transpose()?;

        let mut launch = self.launch(contender, wait::wall_and_wait(&mut command)?);

        fetched_bytes += vmtouch.map_or(Ok(0), Vmtouch::stop)?;
        if let Some((agent, before)) = agent.zip(status_before) {
            let after = agent.settled()?;
            fetched_bytes = after.fetched_bytes - before.fetched_bytes;
            launch.wasted_bytes = Some(after.unused_bytes().saturating_sub(before.unused_bytes()));
            launch.estimated_saving_s = Some(after.saved_s - before.saved_s);
        }
        let after = disk.served()?;
        launch.fetched_bytes = fetched_bytes;
        launch.disk_requests = after.requests - before.requests;
        launch.disk_bytes = after.bytes - before.bytes;
        let mut launches = vec![launch];
        if contender == Contender::None {
            root.empty_tmp()?;
            root.command(&words).time()?;
            root.empty_tmp()?;
            let times = wait::wall_and_wait(&mut root.command(&words))?;
            launches.push(self.launch(Contender::Warm, times));
        }
        Ok(launches)
    }

    fn launch(&self, contender: Contender, (wall_s, read_wait_s): (f64, f64)) -> Launch {
        Launch {
            disk: self.speed,
            workload: self.workload.name,
            contender,
            wall_s,
            read_wait_s,
            disk_requests: 0,
            disk_bytes: 0,
            fetched_bytes: 0,
            wasted_bytes: None,
            estimated_saving_s: None,
        }
    }
}
