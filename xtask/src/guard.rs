//! Guards that undo a change to the machine when dropped, and also when a signal ends the task.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use rustix::mount::{UnmountFlags, unmount};

use crate::shell::{self, Run, wait_until};
use crate::undo::{GRACE, NEXT_ID, Undo};

/// A background process in a process group of its own.
pub struct Child {
    undo: Option<Undo>,
    pub process: std::process::Child,
}

impl Child {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let process = command
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start `{}`", shell::quote(command)))?;
        let undo = Some(Undo::ending(&process));
        Ok(Self { undo, process })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Fails if the process has ended.
    pub fn ensure_running(&mut self, name: &str) -> Result<()> {
        match self.process.try_wait()? {
            Some(status) => anyhow::bail!("{name} ended early ({status})"),
            None => Ok(()),
        }
    }

    /// Sends SIGTERM, and SIGKILL if that does not help.
    pub fn stop(mut self) -> Result<ExitStatus> {
        Ok(self.reap()?)
    }

    fn reap(&mut self) -> io::Result<ExitStatus> {
        let undo = self.undo.take();
        match (self.process.try_wait()?, undo) {
            // Its id may belong to someone else by now.
            (Some(_), Some(undo)) => undo.cancel(),
            (_, undo) => drop(undo),
        }
        self.process.wait()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.reap();
    }
}

/// A temporary folder. Removing it never descends into a mount.
pub struct Scratch {
    path: PathBuf,
    _undo: Undo,
}

impl Scratch {
    /// In the data folder, since the analyzer ignores files in temporary folders.
    pub fn new() -> Result<Self> {
        Self::within(&crate::project::data()?)
    }

    pub fn within(parent: &Path) -> Result<Self> {
        let path = tempfile::tempdir_in(parent)?.keep();
        let mut remove = Command::new("rm");
        remove.args(["-rf", "--one-file-system"]).arg(&path);
        let _undo = Undo::new(move || drop(remove.status()));
        Ok(Self { path, _undo })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }
}

/// A mounted file system.
pub struct Mount {
    point: PathBuf,
    _undo: Undo,
}

impl Mount {
    /// Runs `mount OPTIONS SOURCE POINT`, creating `point` if need be.
    pub fn new(options: &[&str], source: impl AsRef<Path>, point: &Path) -> Result<Self> {
        fs::create_dir_all(point)?;
        let guard = Self::adopt(point);
        Command::new("mount")
            .args(options)
            .args([source.as_ref(), point])
            .read()?;
        Ok(guard)
    }

    /// Takes charge of whatever is, or will be, mounted at `point`.
    pub fn adopt(point: &Path) -> Self {
        let target = point.to_owned();
        let _undo = Undo::new(move || {
            let busy = || unmount(&target, UnmountFlags::empty()) == Err(rustix::io::Errno::BUSY);
            if wait_until("a mount", GRACE, || Ok(!busy())).is_err() {
                eprintln!("xtask: {} is still busy; detaching it", target.display());
                let _ = unmount(&target, UnmountFlags::DETACH);
            }
        });
        let point = point.to_owned();
        Self { point, _undo }
    }

    pub fn path(&self) -> &Path {
        &self.point
    }
}

/// A loop device.
pub struct Loop {
    device: PathBuf,
    _undo: Undo,
}

impl Loop {
    /// Runs `losetup --find OPTIONS FILE`.
    pub fn attach(options: &[&str], file: &Path) -> Result<Self> {
        let mut attach = Command::new("losetup");
        attach.args(["--find", "--show"]).args(options).arg(file);
        let device = PathBuf::from(attach.read()?);
        let mut detach = Command::new("losetup");
        detach.arg("--detach").arg(&device).stdin(Stdio::null());
        let _undo = Undo::new(move || drop(detach.status()));
        Ok(Self { device, _undo })
    }

    pub fn path(&self) -> &Path {
        &self.device
    }
}

/// A control group that limits memory, in either cgroup version, or counts processor time.
pub struct Cgroup {
    path: PathBuf,
    _undo: Undo,
}

impl Cgroup {
    pub fn with_memory_limit(bytes: u64) -> Result<Self> {
        let top = Path::new("/sys/fs/cgroup");
        let (parent, limit) = if top.join("memory/memory.limit_in_bytes").exists() {
            // Below our own group, so that its limits go on applying.
            let groups = fs::read_to_string("/proc/self/cgroup")?;
            let own = groups.lines().find_map(|line| line.split_once(":memory:/"));
            let own = own.map_or("", |(_, path)| path);
            (top.join("memory").join(own), "memory.limit_in_bytes")
        } else {
            (top.to_owned(), "memory.max")
        };
        let group = Self::below(&parent)?;
        fs::write(group.path.join(limit), bytes.to_string())
            .context("cannot set a memory limit")?;
        Ok(group)
    }

    /// A group of version 2, which counts processor time without any controller.
    ///
    /// Its members can be in the group `within` too: enter that one first.
    pub fn for_processor_time(within: Option<&Self>) -> Result<Self> {
        if let Some(outer) = within.filter(|it| it.path.join("cgroup.controllers").exists()) {
            return Self::below(&outer.path);
        }
        let top = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"]
            .map(Path::new)
            .into_iter()
            .find(|it| it.join("cgroup.controllers").exists())
            .context("cannot count processor time: cgroup2 is not mounted")?;
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let own = groups.lines().find_map(|line| line.strip_prefix("0::/"));
        Self::below(&top.join(own.unwrap_or("")))
    }

    /// A group that counts processor time, and that runc makes its containers' groups below.
    ///
    /// Beside version 1, runc would take a container out of a group of version 2.
    pub fn for_containers() -> Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        match groups.lines().find_map(|line| line.split_once("cpuacct:/")) {
            Some((_, own)) => Self::below(&Path::new("/sys/fs/cgroup/cpuacct").join(own)),
            None => Self::for_processor_time(None),
        }
    }

    pub fn child(&self) -> Result<Self> {
        Self::below(&self.path)
    }

    fn below(parent: &Path) -> Result<Self> {
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let path = parent.join(format!("forefetch-{}-{id}", std::process::id()));
        fs::create_dir(&path).with_context(|| format!("cannot create {}", path.display()))?;
        let folder = path.clone();
        let _undo = Undo::new(move || {
            let _ = wait_until("a cgroup", GRACE, || Ok(fs::remove_dir(&folder).is_ok()));
        });
        Ok(Self { path, _undo })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Of all that have ever run in a group that counts it.
    pub fn processor_time(&self) -> Result<Duration> {
        if let Ok(nanos) = fs::read_to_string(self.path.join("cpuacct.usage")) {
            return Ok(Duration::from_nanos(nanos.trim().parse()?));
        }
        let stat = fs::read_to_string(self.path.join("cpu.stat"))?;
        let usage = stat.lines().find_map(|it| it.strip_prefix("usage_usec "));
        let micros = usage.context("cpu.stat has no usage_usec")?.parse()?;
        Ok(Duration::from_micros(micros))
    }

    /// The most memory that the group has had.
    pub fn peak_bytes(&self) -> Result<u64> {
        let peak = fs::read_to_string(self.path.join("memory.max_usage_in_bytes"))
            .or_else(|_| fs::read_to_string(self.path.join("memory.peak")))?;
        Ok(peak.trim().parse()?)
    }

    /// Moves our child `pid` into the group, and to the group's parent when the guard is dropped.
    pub fn admit(&self, pid: u32) -> Result<Undo> {
        fs::write(self.path.join("cgroup.procs"), pid.to_string())?;
        let parent = self.path.with_file_name("cgroup.procs");
        Ok(Undo::new(move || drop(fs::write(parent, pid.to_string()))))
    }

    /// Makes `command` start inside the group.
    pub fn enter(&self, command: &mut Command) -> Result<()> {
        let members = fs::File::create(self.path.join("cgroup.procs"))?;
        let join = move || Ok(rustix::io::write(&members, b"0").map(drop)?);
        // SAFETY: the closure makes one system call and allocates nothing.
        unsafe { command.pre_exec(join) };
        Ok(())
    }
}
