//! Routes each job to the lane of the device that its file lies on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use engine::Name;
use engine::profile::Profile;
use foldhash::HashMap;

use crate::lane::{Commons, Job, Lane};
use crate::mounts::{Mount, Mounts};
use crate::power::Sleep;
use crate::{device, lock};

/// A device counts as idle when no program has waited for it in this many of its latencies.
const LULL_LATENCIES: u32 = 4;
const SHORTEST_LULL: Duration = Duration::from_millis(10);

struct Route {
    lane: Lane,
    /// Where its device was mounted when the mounts last changed.
    point: Option<Name>,
    sleep: Sleep,
    /// Jobs for the next [`Lanes::send`], or for when the disk is awake.
    outbox: Vec<Job>,
    has_early_work: bool,
    /// The budget's spare room when the lane last tried to go on after a refusal.
    tried_with: u64,
}

/// What goes on at one device.
pub struct Traffic {
    pub latency: Duration,
    pub is_busy: bool,
    pub has_early_work: bool,
}

impl Traffic {
    pub fn lull(&self) -> Duration {
        (self.latency * LULL_LATENCIES).max(SHORTEST_LULL)
    }
}

pub struct Lanes {
    commons: Arc<Commons>,
    mounts: Arc<Mounts>,
    /// By device number.
    routes: HashMap<String, Route>,
}

impl Lanes {
    pub fn new(mounts: Arc<Mounts>) -> Self {
        let commons = Arc::new(Commons {
            mounts: Arc::clone(&mounts).into(),
            niceness: rustix::process::getpriority_process(None).unwrap_or(0),
            ..Commons::default()
        });
        Self {
            commons,
            mounts,
            routes: HashMap::default(),
        }
    }

    pub fn commons(&self) -> &Arc<Commons> {
        &self.commons
    }

    /// Returns whether a file system that has been fetched from has gone.
    pub fn set_mounts(&mut self, mounts: Arc<Mounts>) -> bool {
        let mut has_gone = false;
        self.routes.retain(|number, route| {
            let mount = mounts.iter().find(|mount| mount.device == *number);
            has_gone |= route.point.is_some() && mount.is_none();
            if let (None, Some(mount)) = (&route.point, mount) {
                route.lane.remounted(mount);
                route.sleep = watch_sleep(mount);
            }
            route.point = mount.map(|mount| mount.point.clone());
            // What was measured of a disk holds when it comes back. Other numbers are reused.
            mount.is_some() || !number.starts_with("0:")
        });
        *lock(&self.commons.mounts) = Arc::clone(&mounts);
        self.mounts = mounts;
        has_gone
    }

    pub fn add(&mut self, job: Job, profiles: &[Profile]) {
        let Some(mount) = self
            .mounts
            .holding(job.file.path.as_bytes())
            .filter(|mount| mount.is_fetchable())
        else {
            return;
        };
        let route = match self.routes.get_mut(&mount.device) {
            Some(route) => route,
            None => {
                let is_its = |profile: &&Profile| {
                    profile.mount_point.as_deref() == Some(mount.point.as_path())
                };
                self.routes.entry(mount.device.clone()).or_insert(Route {
                    lane: Lane::new(
                        mount,
                        profiles.iter().find(is_its),
                        Arc::clone(&self.commons),
                    ),
                    point: Some(mount.point.clone()),
                    sleep: watch_sleep(mount),
                    outbox: Vec::new(),
                    has_early_work: false,
                    tried_with: 0,
                })
            }
        };
        route.has_early_work |= job.origin.cause.is_early();
        route.outbox.push(job);
    }

    /// Hands the added jobs over. Those for a sleeping disk wait until a program wakes it.
    pub fn send(&mut self, now: Instant) {
        let budget = &self.commons.budget;
        let room = budget.limit().saturating_sub(budget.granted());
        for route in self.routes.values_mut() {
            route.outbox.retain(|job| !job.origin.is_cancelled());
            if !route.outbox.is_empty() && !route.sleep.is_asleep(now) {
                route.lane.submit(std::mem::take(&mut route.outbox));
            }
            if std::mem::replace(&mut route.tried_with, room) < room && route.lane.is_starved() {
                route.lane.review();
            }
        }
    }

    /// To be called when origins have been held, resumed or cancelled.
    pub fn review(&self) {
        self.routes.values().for_each(|route| route.lane.review());
    }

    /// To be called when origins have been confirmed, and may have more in flight.
    pub fn nudge(&self) {
        self.routes.values().for_each(|route| route.lane.nudge());
    }

    pub fn refresh(&mut self, budget_bytes: u64, now: Instant) {
        self.commons.budget.set_limit(budget_bytes);
        for route in self.routes.values_mut() {
            route.sleep.is_asleep(now);
            route.has_early_work &= !route.outbox.is_empty() || !route.lane.is_empty();
        }
    }

    pub fn load(&self) -> usize {
        self.routes
            .values()
            .map(|route| route.lane.load() + route.outbox.len())
            .sum()
    }

    /// Whether any lane is getting on. One on a hung mount is not, and must not keep the engine up.
    pub fn is_busy(&self) -> bool {
        self.routes.values().any(|route| route.lane.is_moving())
    }

    pub fn traffic(&self, path: &Name) -> Option<Traffic> {
        let route = self
            .routes
            .get(&self.mounts.holding(path.as_bytes())?.device)?;
        Some(Traffic {
            latency: Duration::from_secs_f64(route.lane.cost().latency_s),
            is_busy: route.lane.load() > 0,
            has_early_work: route.has_early_work,
        })
    }
}

fn watch_sleep(mount: &Mount) -> Sleep {
    device::disk_folder(mount)
        .map(|folder| Sleep::watch(&folder))
        .unwrap_or_default()
}
