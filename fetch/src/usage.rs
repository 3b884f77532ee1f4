//! What this process has used of the machine.

use std::collections::BTreeSet;
use std::fs::read_to_string;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

use crate::sysfs::attribute;

/// More than the workers of several devices could use a quarter of.
const PLENTY_OF_TASKS: u64 = 1024;

/// The processor time of the calling thread.
pub fn thread_time() -> Duration {
    read(ClockId::ThreadCPUTime)
}

/// The processor time of all threads, past and present.
pub fn process_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

pub fn resident_bytes() -> u64 {
    let pages = procfs::process::Process::myself().and_then(|it| it.statm());
    pages.map_or(0, |it| it.resident * procfs::page_size())
}

/// How many more processes and threads the limits of this one's cgroups and user allow, at most.
pub fn spare_tasks() -> u64 {
    let listing = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let paths = listing.lines().filter_map(|it| it.splitn(3, ':').nth(2));
    let levels = paths.flat_map(|path| Path::new(path.trim_start_matches('/')).ancestors());
    let levels: BTreeSet<&Path> = levels.collect();
    let spare = |folder: PathBuf| {
        let number = |name| attribute(&folder, name)?.parse::<u64>().ok();
        Some(number("pids.max")?.saturating_sub(number("pids.current")?))
    };
    let tops = ["/sys/fs/cgroup", "/sys/fs/cgroup/pids"].map(Path::new);
    let folders = levels.iter().flat_map(|it| tops.map(|top| top.join(it)));
    let of_user = getrlimit(Resource::Nproc).current.map(spare_for_user);
    let limits = folders.filter_map(spare).chain(of_user);
    limits.min().unwrap_or(u64::MAX)
}

/// `limit` applies to all of the user's threads together.
fn spare_for_user(limit: u64) -> u64 {
    // Counting them means going through `/proc`, which is not worth it far from the limit.
    let on_machine = u64::from(rustix::system::sysinfo().procs);
    if limit.saturating_sub(on_machine) >= PLENTY_OF_TASKS {
        return limit - on_machine;
    }
    let user = rustix::process::getuid().as_raw();
    let all = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let tasks = all.filter_map(|it| it.path().join("task").metadata().ok());
    // That folder has a link for each thread, and two more.
    let own = tasks.filter(|it| it.uid() == user);
    limit.saturating_sub(own.map(|it| it.nlink().saturating_sub(2)).sum())
}

/// The bytes that `who`, a `RUSAGE_` constant, has had read from block devices.
pub(crate) fn bytes_read(who: libc::c_int) -> u64 {
    // SAFETY: `rusage` is plain numbers, for which zero is valid, and the call only writes to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(who, &raw mut usage);
        usage
    };
    usage.ru_inblock as u64 * 512
}

/// Tells the reads of all other processes from this one's.
#[derive(Default)]
pub(crate) struct OtherReads {
    /// What they had read at the last look, at most.
    bytes: u64,
}

impl OtherReads {
    /// Whether they have read from a block device since the last call.
    pub(crate) fn have_read(&mut self) -> bool {
        let before = bytes_read(libc::RUSAGE_SELF);
        let counters = read_to_string("/proc/vmstat").unwrap_or_default();
        let all = crate::memory::field(&counters, "pgpgin ").unwrap_or(0) << 10;
        let at_least = all.saturating_sub(bytes_read(libc::RUSAGE_SELF));
        at_least > std::mem::replace(&mut self.bytes, all.saturating_sub(before))
    }
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}
