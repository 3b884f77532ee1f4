//! How much memory is spare, as the machine stands.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

use engine::tuning::memory::{RESERVE_DIVISOR, STALLED_PERCENT};
use procfs::process::{MMPermissions, MMapPath, Process};
use rustix::mm::{Advice, madvise};

/// Version 1 of cgroups writes "no limit" as a number above this.
const UNLIMITED: u64 = 1 << 60;

/// The files of one cgroup version: its limits, its usage, and the keys of its page cache.
struct CgroupFiles {
    limits: &'static [&'static str],
    usage: &'static str,
    cache: [&'static str; 2],
}

const V1: CgroupFiles = CgroupFiles {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    cache: ["total_active_file", "total_inactive_file"],
};
const V2: CgroupFiles = CgroupFiles {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    cache: ["active_file", "inactive_file"],
};

/// The memory that the page cache can grow into, going by the `/proc` and `/sys` below `root`.
///
/// Prefetched pages are charged to the agent's own cgroup, so its limits count too.
pub fn spare_bytes(root: &Path) -> u64 {
    spare(root, &cgroups(root, "self").unwrap_or_default())
}

/// The memory that nothing uses. Without `/proc`, no more is known to be spare.
pub(crate) fn free_bytes() -> u64 {
    let info = rustix::system::sysinfo();
    info.freeram as u64 * u64::from(info.mem_unit)
}

/// Whether tasks stall on memory, on the machine or within a limit that the agent is under.
pub fn is_under_pressure(root: &Path) -> bool {
    let is_pressed = |(folder, files): &(PathBuf, &CgroupFiles)| {
        is_stalled(&folder.join("memory.pressure")) && spare_in_cgroup(folder, files).is_some()
    };
    is_stalled(&root.join("proc/pressure/memory"))
        || cgroups(root, "self").iter().flatten().any(is_pressed)
}

/// The page cache that the limits of both the agent and process `pid` leave room for, unless that
/// process has gone.
pub fn spare_for(root: &Path, pid: u32) -> Option<u64> {
    let mut groups = cgroups(root, &pid.to_string())?;
    groups.extend(cgroups(root, "self").unwrap_or_default());
    Some(spare(root, &groups))
}

fn spare(root: &Path, groups: &[(PathBuf, &CgroupFiles)]) -> u64 {
    let info = read_to_string(root.join("proc/meminfo")).unwrap_or_default();
    let kibibytes = |key| field(&info, key).unwrap_or(0) << 10;
    let machine =
        kibibytes("MemAvailable:").saturating_sub(kibibytes("MemTotal:") / RESERVE_DIVISOR);
    let limited = groups
        .iter()
        .filter_map(|(folder, files)| spare_in_cgroup(folder, files));
    limited.fold(machine, u64::min)
}

/// Keeps each of the workers' many threads from holding freed memory of its own.
///
/// The thresholds are fixed too. glibc would raise them to the largest buffer that was ever freed,
/// and then keep that much at the top of each arena, where `malloc_trim` does not reach.
pub fn share_arenas() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the calls have no preconditions.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 4);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 512 << 10);
    }
}

/// Unmaps the program's code and constants, much of which only its start needs. What is used again
/// comes back from the page cache.
pub fn release_code() {
    let program = std::env::current_exe().map(MMapPath::Path).ok();
    let maps = Process::myself().and_then(|it| it.smaps());
    for map in maps.into_iter().flatten() {
        let is_unchanged = !map.perms.contains(MMPermissions::WRITE)
            && ["Anonymous", "Swap"]
                .iter()
                .all(|key| map.extension.map.get(*key) == Some(&0));
        if is_unchanged && Some(&map.pathname) == program.as_ref() {
            let (start, end) = map.address;
            // SAFETY: the range holds nothing but the file's own pages, and cannot be written.
            let _stays_mapped =
                unsafe { madvise(start as _, (end - start) as usize, Advice::LinuxDontNeed) };
        }
    }
}

/// A process's memory cgroup and those above it.
fn cgroups(root: &Path, process: &str) -> Option<Vec<(PathBuf, &'static CgroupFiles)>> {
    let listing = read_to_string(root.join("proc").join(process).join("cgroup")).ok()?;
    let mut groups = Vec::new();
    for line in listing.lines() {
        let (top, files, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => ("sys/fs/cgroup", &V2, path),
            [_, names, path] if names.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &V1, path)
            }
            _ => continue,
        };
        let levels = Path::new(path.trim_start_matches('/')).ancestors();
        groups.extend(levels.map(|level| (root.join(top).join(level), files)));
    }
    Some(groups)
}

fn spare_in_cgroup(folder: &Path, files: &CgroupFiles) -> Option<u64> {
    let number = |name: &str| {
        read_to_string(folder.join(name))
            .ok()?
            .trim()
            .parse::<u64>()
            .ok()
    };
    let limit = files
        .limits
        .iter()
        .filter_map(|name| number(name))
        .min()
        .filter(|&limit| limit < UNLIMITED)?;
    let stat = read_to_string(folder.join("memory.stat")).ok()?;
    let cache: u64 = files.cache.iter().filter_map(|key| field(&stat, key)).sum();
    let pinned = number(files.usage)?.saturating_sub(cache);
    Some(limit.saturating_sub(pinned + limit / RESERVE_DIVISOR))
}

/// Reads a file of pressure stall information, where the kernel keeps that.
fn is_stalled(path: &Path) -> bool {
    let text = read_to_string(path).unwrap_or_default();
    let recent = text
        .split_whitespace()
        .find_map(|word| word.strip_prefix("avg10="));
    recent
        .and_then(|percent| percent.parse::<f64>().ok())
        .is_some_and(|percent| percent > STALLED_PERCENT)
}

/// The number after `key` at the start of a line.
pub(crate) fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        line.strip_prefix(key)?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::tree;

    const PLENTY: (&str, &str) = ("proc/meminfo", "MemTotal: 2000 kB\nMemAvailable: 1700 kB\n");

    #[test]
    fn what_is_available_is_spare_but_for_a_reserve() {
        assert_eq!(spare_bytes(tree(&[PLENTY]).path()), 1600 << 10);
    }

    #[test]
    fn nothing_is_spare_when_little_is_available() {
        let scarce = ("proc/meminfo", "MemTotal: 2000 kB\nMemAvailable: 90 kB\n");
        assert_eq!(spare_bytes(tree(&[scarce]).path()), 0);
    }

    #[test]
    fn pressure_is_judged_by_the_last_ten_seconds() {
        let pressure = |text| is_under_pressure(tree(&[("proc/pressure/memory", text)]).path());
        assert!(pressure("some avg10=25.00 avg60=1.00\nfull avg10=0.00"));
        assert!(!pressure("some avg10=0.50 avg60=30.00\nfull avg10=0.00"));
    }

    #[test]
    fn the_tightest_cgroup_above_the_agent_counts() {
        let root = tree(&[
            PLENTY,
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/b/memory.max", "max\n"),
            ("sys/fs/cgroup/a/memory.max", "100000\n"),
            ("sys/fs/cgroup/a/memory.current", "95000\n"),
            (
                "sys/fs/cgroup/a/memory.stat",
                "anon 55000\ninactive_file 30000\nactive_file 10000\n",
            ),
        ]);
        assert_eq!(spare_bytes(root.path()), 40_000);
    }
}
