//! Plays one day on one disk with one contender.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use engine::account::SourceAccount;
use serde::{Deserialize, Serialize};

use super::contender::Contender;
use super::desktop::{self, Desktop};
use super::preload::Preload;
use super::resident::Files;
use super::script::{Launch, Script};
use super::service::{ProbeClock, Service, Status};
use super::session::Session;
use crate::disk::{Disk, Speed, Throwaway};
use crate::guard::Cgroup;

const NO_LIMIT: u64 = 1 << 40;

/// What was measured in one day.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Day {
    pub steps: Vec<Timed>,
    /// The prefetcher's processor time.
    pub process_s: f64,
    /// That of its eBPF programs, where it was counted.
    pub probe_s: Option<f64>,
    /// All that the disk served, in the pauses too.
    pub disk_bytes: u64,
    /// Those of the service, once for each of its starts.
    #[serde(default)]
    pub sources: Vec<SourceAccount>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Timed {
    pub name: String,
    pub wall_s: f64,
    /// What the disk served during the launch, to anyone.
    pub disk_bytes: u64,
    /// These three are the service's figures, from this launch up to the next.
    pub fetched_bytes: u64,
    pub wasted_bytes: u64,
    pub saved_s: f64,
}

impl Day {
    pub fn sum(&self, figure: impl Fn(&Timed) -> f64) -> f64 {
        self.steps.iter().map(figure).sum()
    }

    pub fn total_s(&self) -> f64 {
        self.sum(|it| it.wall_s)
    }
}

pub struct Player<'a> {
    pub binary: &'a Path,
    pub image: &'a Path,
    /// What is learned names the mount point, so it is the same every day.
    pub point: &'a Path,
    pub memory_bytes: u64,
    pub speed: Speed,
    pub contender: Contender,
    /// Holds what the prefetcher knows, before the day and after it.
    pub folder: &'a Path,
}

impl Player<'_> {
    pub fn play(&self, script: &Script) -> Result<Day> {
        let start = Instant::now();
        let resident = match self.contender {
            Contender::Warm => self.files_of(script)?,
            _ => Vec::new(),
        };
        let copy = Throwaway::attach(self.speed, self.image)?;
        let preparing = start.elapsed().as_secs();
        let mut day = Day::default();
        for (part, launches) in script.iter().enumerate() {
            self.boot(&copy.disk, launches, resident.get(part), &mut day)
                .with_context(|| format!("{} on {}", self.contender, self.speed))?;
        }
        eprintln!(
            "xtask: {}, {}: {:.1} s of launches in {} s, after {preparing} s of preparing",
            self.speed,
            self.contender,
            day.total_s(),
            start.elapsed().as_secs() - preparing
        );
        Ok(day)
    }

    /// What each part of the day reads, from a rehearsal with no pause after a plain command.
    fn files_of(&self, script: &Script) -> Result<Vec<Files>> {
        let copy = Throwaway::attach(Speed::Local, self.image)?;
        let group = Cgroup::with_memory_limit(NO_LIMIT)?;
        let of_part = |mut launches: Vec<Launch>| {
            for launch in launches.iter_mut().filter(|it| it.title.is_none()) {
                launch.pause_after = Duration::ZERO;
            }
            let mut session = Session::start(&copy.disk, self.point, &group)?;
            Files::read_by(&mut session, |session| {
                desktop::rehearse(session, &launches)
            })
        };
        script.iter().cloned().map(of_part).collect()
    }

    /// From a cold mount and a new prefetcher to their end.
    fn boot(
        &self,
        disk: &Disk,
        launches: &[Launch],
        resident: Option<&Files>,
        day: &mut Day,
    ) -> Result<()> {
        let is = |contender| self.contender == contender;
        let memory = Cgroup::with_memory_limit(if is(Contender::Warm) {
            NO_LIMIT
        } else {
            self.memory_bytes
        })?;
        let mut session = Session::start(disk, self.point, &memory)?;
        if let Some(files) = resident {
            files.lock(&mut session)?;
        }
        let served_at_start = disk.served()?.bytes;
        let preload = is(Contender::Preload)
            .then(|| Preload::start(&mut session, self.folder, &memory))
            .transpose()?;
        let service = is(Contender::Forefetch)
            .then(|| Service::start(self.binary, self.folder, &memory, Some(&memory)))
            .transpose()?;
        // Timing the probe slows every system call a little, which only `local` would show.
        let clock = (service.is_some() && self.speed != Speed::Local)
            .then(ProbeClock::start)
            .transpose()?;
        let status = || {
            service
                .as_ref()
                .map_or(Ok(Status::default()), Service::status)
        };

        let mut desktop = Desktop::default();
        let mut before = status()?;
        for (index, launch) in launches.iter().enumerate() {
            let served = disk.served()?.bytes;
            let wall_s = desktop.launch(&mut session, launch)?;
            let disk_bytes = disk.served()?.bytes - served;
            if preload.is_some() {
                Preload::update_meminfo(&session, &memory)?;
            }
            let next = launches.get(index + 1);
            desktop.pause(&mut session, launch, next)?;
            let after = status()?;
            let never_used = if next.is_none() {
                after.pending_bytes
            } else {
                0
            };
            day.steps.push(Timed {
                name: launch.name.into(),
                wall_s,
                disk_bytes,
                fetched_bytes: after.fetched_bytes.saturating_sub(before.fetched_bytes),
                wasted_bytes: (after.wasted_bytes + never_used).saturating_sub(before.wasted_bytes),
                saved_s: after.saved_s - before.saved_s,
            });
            before = after;
        }

        day.sources.extend(before.sources);
        day.disk_bytes += disk.served()?.bytes - served_at_start;
        if let Some(service) = service {
            if clock.is_some() {
                *day.probe_s.get_or_insert_default() += service.probe_time()?.as_secs_f64();
            }
            day.process_s += service.stop()?.as_secs_f64();
        }
        if let Some(preload) = preload {
            day.process_s += preload.stop(&mut session)?.as_secs_f64();
        }
        Ok(())
    }
}
