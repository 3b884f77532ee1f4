//! Mounts and cgroups that are undone when a test ends, however it ends.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::mount::{UnmountFlags, unmount};
use tempfile::TempDir;

use super::{scratch, succeeds};

/// A mounted file system. Declare it after the scratch folder, so that it is dropped first.
pub struct Mount {
    path: PathBuf,
}

impl Mount {
    /// Runs `mount OPTIONS SOURCE AT`, and creates `at` first.
    #[track_caller]
    pub fn new(options: &[&str], source: impl AsRef<OsStr>, at: &Path) -> Self {
        fs::create_dir_all(at).unwrap();
        succeeds(Command::new("mount").args(options).arg(source).arg(at));
        Self {
            path: at.to_owned(),
        }
    }

    /// Makes a file system of `kind` in `AT.img`, and mounts it. The loop device goes with it.
    #[track_caller]
    pub fn image(kind: &str, mebibytes: u64, at: &Path) -> Self {
        let image = at.with_added_extension("img");
        File::create(&image)
            .unwrap()
            .set_len(mebibytes << 20)
            .unwrap();
        succeeds(Command::new(format!("mkfs.{kind}")).arg("-q").arg(&image));
        Self::new(&["-t", kind, "-o", "loop"], image, at)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _unmounted_by_the_test = unmount(&self.path, UnmountFlags::DETACH);
    }
}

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
        let members = File::options()
            .write(true)
            .open(self.path.join("cgroup.procs"))
            .unwrap();
        let mut command = Command::new(program);
        // SAFETY: one write to an open file neither allocates nor takes a lock.
        unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
        command
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _nothing_to_kill = fs::write(self.path.join("cgroup.kill"), "1");
        for _ in 0..500 {
            if fs::remove_dir(&self.path).is_ok() {
                break;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
