//! A memory cgroup of whichever version the machine has.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use crate::common::wait_until;

pub struct Limited(pub PathBuf);

impl Limited {
    pub fn new(bytes: usize) -> Option<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
        // Version 1 allows a group below our own, so that its limits go on applying.
        let (parent, limit) = match groups.lines().find_map(|line| line.split_once(":memory:/")) {
            Some((_, own)) => (
                Path::new("/sys/fs/cgroup/memory").join(own),
                "memory.limit_in_bytes",
            ),
            None => ("/sys/fs/cgroup".into(), "memory.max"),
        };
        parent.join("cgroup.procs").metadata().ok()?;
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let folder = parent.join(format!("forefetch-test-{}-{number}", std::process::id()));
        fs::create_dir(&folder).ok()?;
        let limited = Self(folder);
        fs::write(limited.0.join(limit), bytes.to_string()).ok()?;
        Some(limited)
    }
}

impl Drop for Limited {
    fn drop(&mut self) {
        wait_until("the cgroup to be empty", || fs::remove_dir(&self.0).is_ok());
    }
}
