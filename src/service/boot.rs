//! What the service does while the machine boots.
//!
//! A few boots are traced, and the others only replay what those read. Loading the probe takes
//! processor time and reads of its own, so then it waits until the boot is over.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use agent::Battery;
use collector::probe::Scope;
use engine::event::{Event, Flags, Op};
use engine::layout::Layout;
use engine::table::{Step, Table};
use engine::tuning::learn::{
    BOOT_PAUSE, BOOT_TIME, CALM_IDLE_SHARE, CALM_TIME, FIRST_TRACED_BOOTS, LONGEST_BOOT_WAIT,
    STARTUP_WINDOW_NS, TRACED_BOOT_INTERVAL,
};
use fetch::{Replayer, privileges};
use procfs::{CurrentSI, KernelStats};
use rustix::time::{ClockId, clock_gettime};

use super::config::Config;
use super::state::Bookmark;

/// What kind of start this is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Boot {
    /// The machine has been up for a while, or the service has run since it started.
    Over,
    Traced,
    Untraced,
}

pub fn has_just_booted() -> bool {
    clock_gettime(ClockId::Boottime).tv_sec < BOOT_TIME.as_secs() as i64
}

pub fn boot_id() -> String {
    procfs::sys::kernel::random::boot_id().unwrap_or_default()
}

/// Whether a person starts a program on the host. Below their ids are system accounts; in the gap,
/// systemd's dynamic users and `nobody`. A container's users are its image's.
pub fn is_login(event: &Event) -> bool {
    event.op == Op::Exec
        && matches!(event.uid, 1000..61_184 | 65_536..)
        && !event.flags.contains(Flags::CONTAINER)
}

impl Boot {
    /// For a machine that has just booted. Counts the boot in `bookmark`.
    pub fn begin(config: &Config, table: &Table, bookmark: &mut Bookmark) -> Self {
        if bookmark.boot_id == boot_id() {
            return Self::Over;
        }
        let boot = Self::after(bookmark.boots, config.warm_up, !table.startup.is_empty());
        bookmark.boots = bookmark.boots.saturating_add(1);
        boot
    }

    /// A list that is there before the first boot comes from a pack, and is meant for that boot.
    fn after(boots: u32, warms_up: bool, has_list: bool) -> Self {
        let is_due = boots < FIRST_TRACED_BOOTS || boots.is_multiple_of(TRACED_BOOT_INTERVAL);
        match warms_up && (!has_list || boots > 0 && is_due) {
            true => Self::Traced,
            false => Self::Untraced,
        }
    }
}

/// Replays the table's startup list, and returns when the probe would be in nobody's way.
pub async fn replay(config: &Config, table: &Table, layout: &Arc<Layout>, scope: &Scope) {
    let began = Instant::now();
    let replay = start_replay(config, table, layout);
    // A service that watches a part of the machine was started for that part's sake.
    while *scope == Scope::default() && began.elapsed() < LONGEST_BOOT_WAIT {
        let is_replaying = replay.as_ref().is_some_and(|it| !it.is_finished());
        let (idle_before, all_before) = ticks();
        tokio::time::sleep(CALM_TIME).await;
        let (idle, all) = ticks();
        if !is_replaying && idle - idle_before >= (all - all_before) * CALM_IDLE_SHARE {
            break;
        }
    }
}

fn start_replay(
    config: &Config,
    table: &Table,
    layout: &Arc<Layout>,
) -> Option<std::thread::JoinHandle<()>> {
    let is_on_battery = || fetch::power::on_battery(Path::new("/sys/class/power_supply"));
    let policy = Some(config.agent.on_battery).filter(|&it| it != Battery::Full && is_on_battery());
    (config.warm_up && policy != Some(Battery::Off)).then_some(())?;
    let is_allowed = |step: &&Step| !config.excludes(&table.file(step.file).path);
    let steps: Vec<Step> = table.startup.iter().filter(is_allowed).cloned().collect();
    let (boot, later) = steps.split_at(before_first_pause(&steps));
    let replayer = Replayer::new(None, config.agent.memory_budget);
    replayer.gate.set_exclusion(config.agent.exclusion());
    replayer.set_layout(Arc::clone(layout));
    replayer.add(table, boot, false);
    if policy.is_none() {
        replayer.add(table, later, true);
    }
    let run = move || {
        privileges::keep(privileges::FETCHING);
        let began = Instant::now();
        let bytes = replayer.run(Duration::from_nanos(STARTUP_WINDOW_NS as u64));
        let (bytes, time) = (
            crate::output::bytes(bytes),
            crate::output::duration(began.elapsed()),
        );
        log::info!("fetched {bytes} for the boot in {time}");
    };
    std::thread::Builder::new()
        .name("boot".into())
        .spawn(run)
        .ok()
}

/// How many of `steps` the boot itself is waiting for. The rest is for programs that come later.
fn before_first_pause(steps: &[Step]) -> usize {
    let mut latest = Duration::ZERO;
    let follows = |step: &&Step| {
        let is_soon = Duration::from(step.due) < latest + BOOT_PAUSE;
        latest = latest.max(step.due.into());
        is_soon
    };
    steps.iter().take_while(follows).count()
}

/// The processors' time so far: idle with nobody waiting for a disk, and in all.
fn ticks() -> (f64, f64) {
    let Ok(KernelStats { total, .. }) = KernelStats::current() else {
        return (0.0, 0.0);
    };
    let busy = total.user + total.nice + total.system + total.iowait.unwrap_or(0);
    (total.idle as f64, (total.idle + busy) as f64)
}

#[cfg(test)]
mod tests {
    use engine::event::{Event, Flags, Op};
    use engine::table::{Action, FileId, Micros};

    use super::*;

    #[test]
    fn the_first_boots_are_traced_and_then_one_in_ten() {
        let traced = |warms_up, has_list| -> Vec<u32> {
            let is_traced = |&boots: &u32| Boot::after(boots, warms_up, has_list) == Boot::Traced;
            (0..25).filter(is_traced).collect()
        };
        assert_eq!(traced(true, true), [1, 2, 10, 20]);
        assert_eq!(traced(true, false).len(), 25);
        assert!(traced(false, false).is_empty());
    }

    #[test]
    fn a_containers_user_1000_does_not_log_in() {
        let exec = |uid, flags| {
            is_login(&Event {
                op: Op::Exec,
                uid,
                flags,
                ..Event::default()
            })
        };
        assert!(exec(1000, Flags::empty()));
        assert!(!exec(1000, Flags::CONTAINER) && !exec(0, Flags::empty()));
    }

    #[test]
    fn the_boot_ends_at_the_first_pause() {
        let count = |millis: &[u32]| {
            let step = |due: &u32| Step {
                file: FileId(0),
                action: Action::LookUp,
                probability: 1.0,
                due: Micros(due * 1000),
            };
            before_first_pause(&millis.iter().map(step).collect::<Vec<_>>())
        };
        assert_eq!(count(&[0, 700, 100, 1400, 6000, 6001]), 4);
        assert_eq!(count(&[6000, 6001]), 0);
    }
}
