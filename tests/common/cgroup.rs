//! Cgroups that are removed when a test ends, however it ends.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::mount::Mount;
use super::needs::{needs, needs_root};
use super::scratch::scratch;
use super::wait::wait_until;

/// A new cgroup of version 2. Dropping it kills what was started in it.
pub struct Cgroup {
    path: PathBuf,
    _mount: Option<Mount>,
    _folder: TempDir,
}

impl Cgroup {
    pub fn new() -> Self {
        let folder = scratch();
        let shared = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
        let shared = shared
            .into_iter()
            .find(|root| root.join("cgroup.controllers").exists());
        let own = folder.path().join("cgroup");
        let mount = shared
            .is_none()
            .then(|| Mount::new(&["-t", "cgroup2"], "none", &own));
        let name = folder.path().file_name().unwrap().display();
        let path = shared.unwrap_or(&own).join(format!("forefetch-{name}"));
        fs::create_dir(&path).unwrap();
        Self {
            path,
            _mount: mount,
            _folder: folder,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A command that enters the cgroup before it executes `program`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        enter_before_exec(&self.path, &mut command);
        command
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

/// A new cgroup with a memory limit, of whichever version has the controller.
pub struct MemoryCgroup(PathBuf);

impl MemoryCgroup {
    /// `None` if the test cannot run here, which has then been said.
    pub fn new(limit_bytes: usize) -> Option<Self> {
        let group = needs_root().then(|| Self::create(limit_bytes))?;
        needs(group.is_some(), "a memory cgroup").then_some(group)?
    }

    fn create(limit_bytes: usize) -> Option<Self> {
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
        let group = Self(
            TempDir::with_prefix_in("forefetch-test-", parent)
                .ok()?
                .keep(),
        );
        fs::write(group.0.join(limit), limit_bytes.to_string()).ok()?;
        Some(group)
    }

    pub fn add(&self, pid: u32) {
        fs::write(self.0.join("cgroup.procs"), pid.to_string()).unwrap();
    }

    pub fn add_before_exec(&self, command: &mut Command) {
        enter_before_exec(&self.0, command);
    }

    /// How much its members have loaded again because the kernel had reclaimed it.
    pub fn refaulted_bytes(&self) -> usize {
        let stat = fs::read_to_string(self.0.join("memory.stat")).unwrap();
        let pages = (stat.lines()).find_map(|line| line.strip_prefix("workingset_refault_file "));
        pages.unwrap().parse::<usize>().unwrap() * rustix::param::page_size()
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

fn enter_before_exec(group: &Path, command: &mut Command) {
    let members = File::create(group.join("cgroup.procs")).unwrap();
    // SAFETY: one write to an open file neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
}

fn remove(group: &Path) {
    let _only_in_version_2 = fs::write(group.join("cgroup.kill"), "1");
    let read = |name| fs::read_to_string(group.join(name));
    wait_until("the cgroup to be empty", || match read("cgroup.events") {
        Ok(events) => events.contains("populated 0"),
        Err(_) => read("tasks").unwrap().is_empty(),
    });
    let removed = fs::remove_dir(group);
    // A failing test may have left a group below this one, and a second panic would abort.
    assert!(removed.is_ok() || std::thread::panicking(), "{removed:?}");
}
