//! Whether the probe can be expected to report a stream's reads.

use std::path::PathBuf;

use collector::probe::Scope;
use engine::Name;

pub struct Sight {
    under: Vec<PathBuf>,
    /// Whether it may not watch the reader, or may know its files by other paths.
    pub is_doubtful: bool,
}

impl Sight {
    pub fn new(scope: &Scope, pid: u32) -> Self {
        let mounts = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
        let is_elsewhere = mounts(&pid.to_string()) != mounts("self");
        Self {
            under: scope.under.clone(),
            is_doubtful: is_elsewhere || scope.cgroup.is_some() || scope.descendants_only,
        }
    }

    pub fn is_perfect(&self) -> bool {
        self.under.is_empty() && !self.is_doubtful
    }

    pub fn covers(&self, resolved: &Name) -> bool {
        let path = resolved.as_path();
        self.under.is_empty() || self.under.iter().any(|folder| path.starts_with(folder))
    }
}
