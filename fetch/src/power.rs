//! Whether a prefetch would cost power: a battery to drain, or a disk to spin up.

use std::fs::read_dir;
use std::path::{Path, PathBuf};
use std::time::Instant;

use engine::tuning::runtime::DISK_STANDBY;

use crate::sysfs::{attribute, whole_disk};

/// Whether a battery in `supplies`, the kernel's `power_supply` class, is powering the machine.
pub fn on_battery(supplies: &Path) -> bool {
    read_dir(supplies)
        .into_iter()
        .flatten()
        .flatten()
        .any(|supply| {
            let is =
                |name, value| attribute(&supply.path(), name).is_some_and(|found| found == value);
            // A mouse's battery has the scope "Device", and its status may have to come by radio.
            is("type", "Battery") && !is("scope", "Device") && is("status", "Discharging")
        })
}

/// Watches the disks below one block device for sleep.
#[derive(Debug, Default)]
pub struct Standby(Vec<Disk>);

#[derive(Debug)]
struct Disk {
    folder: PathBuf,
    spins: bool,
    /// Its I/O counters, and when they were first seen to stand so.
    counters: (Option<String>, Instant),
}

impl Standby {
    /// `folder` is the sysfs folder of a whole device. Stacked devices are followed down.
    pub fn watch(folder: &Path) -> Self {
        let slaves = read_dir(folder.join("slaves"))
            .into_iter()
            .flatten()
            .flatten();
        let mut disks: Vec<Disk> = slaves
            .flat_map(|slave| Self::watch(&whole_disk(&slave.path())).0)
            .collect();
        // Virtual disks call themselves rotational too, but only SCSI, SATA and USB ones sleep.
        if folder.join("device/scsi_disk").exists() {
            disks.push(Disk {
                folder: folder.to_owned(),
                spins: attribute(folder, "queue/rotational").is_some_and(|value| value == "1"),
                counters: (attribute(folder, "stat"), Instant::now()),
            });
        }
        Self(disks)
    }

    /// Whether all of them sleep: a spare disk always does.
    ///
    /// Must be asked every few seconds, since idleness shows only between two looks.
    pub fn is_asleep(&mut self, now: Instant) -> bool {
        let asleep = self
            .0
            .iter_mut()
            .filter_map(|it| it.is_asleep(now).then_some(()))
            .count();
        asleep > 0 && asleep == self.0.len()
    }
}

impl Disk {
    fn is_asleep(&mut self, now: Instant) -> bool {
        if attribute(&self.folder, "device/power/runtime_status")
            .is_some_and(|state| state.starts_with("suspend"))
        {
            return true;
        }
        if !self.spins {
            return false;
        }
        let counters = attribute(&self.folder, "stat");
        if counters != self.counters.0 {
            self.counters = (counters, now);
        }
        now.saturating_duration_since(self.counters.1) >= DISK_STANDBY
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::tree;

    #[test]
    fn only_the_machines_own_discharging_battery_counts() {
        let with = |status, scope| {
            let root = tree(&[
                ("B/type", "Battery\n"),
                ("B/status", status),
                ("B/scope", scope),
            ]);
            on_battery(root.path())
        };
        assert!(with("Discharging\n", "System\n"));
        assert!(!with("Charging\n", "System\n"));
        assert!(!with("Discharging\n", "Device\n"));
    }

    #[test]
    fn a_suspended_disk_below_a_volume_is_asleep() {
        let with = |state| {
            let root = tree(&[
                ("slaves/sda/device/scsi_disk", ""),
                ("slaves/sda/device/power/runtime_status", state),
            ]);
            Standby::watch(root.path()).is_asleep(Instant::now())
        };
        assert!(with("suspended\n"));
        assert!(!with("active\n"));
    }

    #[test]
    fn a_volume_with_a_sleeping_spare_is_awake() {
        let root = tree(&[
            ("slaves/sda/device/scsi_disk", ""),
            ("slaves/sdb/device/scsi_disk", ""),
            ("slaves/sdb/device/power/runtime_status", "suspended"),
        ]);
        assert!(!Standby::watch(root.path()).is_asleep(Instant::now()));
    }

    #[test]
    fn a_long_idle_spindle_counts_as_asleep_until_somebody_uses_it() {
        let root = tree(&[
            ("device/scsi_disk", ""),
            ("queue/rotational", "1\n"),
            ("stat", "5 0 40"),
        ]);
        let mut sleep = Standby::watch(root.path());
        let later = Instant::now() + DISK_STANDBY;
        assert!(!sleep.is_asleep(Instant::now()));
        assert!(sleep.is_asleep(later));
        std::fs::write(root.path().join("stat"), "6 0 48").unwrap();
        assert!(!sleep.is_asleep(later));
    }
}
