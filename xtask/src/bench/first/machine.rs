//! The programs' image with a second one of files to scan, and jobs on them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use super::rows::Job;
use crate::bench::trial::{Launch, ensure_cold};
use crate::bench::workloads::{self, Root};
use crate::disk::{Disk, Speed};
use crate::guard::{Cgroup, Scratch};
use crate::project;
use crate::shell::{self, Run};

const LARGE_BYTES: usize = 256 << 20;

/// The image of the files that `job` works on, built from `programs` if it is not there.
///
/// The kernel writes them, so that they lie as they would on a disk in use.
fn files_image(job: &Job, programs: &Path) -> Result<PathBuf> {
    let name = match job {
        Job::Large(_) => "large.img",
        _ => "first.img",
    };
    let image = project::data()?.join(name);
    if image.exists() {
        return Ok(image);
    }
    eprintln!("xtask: building {}", image.display());
    let scratch = Scratch::new()?;
    let unfinished = scratch.join("image");
    let mut format = Command::new("mke2fs");
    format.args(["-q", "-t", "ext4", "-b", "4096"]);
    format.arg(&unfinished).arg("1G").read()?;
    {
        let source = Disk::attach(Speed::Local, programs)?;
        let source = source.mount_cold(&scratch.join("source"))?;
        let target = Disk::attach_writable(Speed::Local, &unfinished)?;
        let target = target.mount_cold_with("rw", &scratch.join("target"))?;
        let here = project::root().join("xtask/src/bench/first");
        if let Job::Large(_) = job {
            let mut bytes = vec![0; LARGE_BYTES];
            fastrand::fill(&mut bytes);
            fs::write(target.path().join("large"), bytes)?;
            fs::copy(
                here.join("read_large.py"),
                target.path().join("read_large.py"),
            )?;
        } else {
            Command::new("sh")
                .arg(here.join("prepare.sh"))
                .args([&source.path().join("usr/include/boost"), target.path()])
                .read()?;
        }
    }
    fs::rename(unfinished, &image)?;
    Ok(image)
}

pub struct Machine {
    /// Holds the jobs, and nothing else.
    pub scope: Cgroup,
    programs: Disk,
    files: Disk,
    folder: Scratch,
}

impl Machine {
    pub fn attach(speed: Speed, job: &Job) -> Result<Self> {
        shell::install(&["e2fsprogs", "git", "python3", "rsync"])?;
        let programs = workloads::image()?;
        let files = files_image(job, &programs)?;
        if speed != Speed::Local {
            // Or the first launch, a baseline, would wait for the real disk as well.
            Command::new("cat").args([&programs, &files]).time()?;
        }
        Ok(Self {
            scope: Cgroup::for_processor_time(None)?,
            files: Disk::attach(speed, &files)?,
            programs: Disk::attach(speed, &programs)?,
            folder: Scratch::new()?,
        })
    }

    /// Does `job` `N` times in a row, the first with a cold cache. A late import waits for `idle`.
    pub fn launch<const N: usize>(&self, job: &Job, idle: Duration) -> Result<[Launch; N]> {
        self.programs.wait_until_unmounted()?;
        self.files.wait_until_unmounted()?;
        let unmounted = self.bytes_served()?;
        let root = Root::mount_cold(&self.programs, &self.folder.join("root"))?;
        let _files = self.files.mount_cold(&root.path().join("mnt"))?;
        let mut served = self.bytes_served()?;
        ensure_cold(served - unmounted)?;
        let mut launches = [Launch::default(); N];
        for launch in &mut launches {
            launch.seconds = self.start(&root, job, idle)?;
            let before = std::mem::replace(&mut served, self.bytes_served()?);
            launch.disk_bytes = served - before;
            root.empty_tmp()?;
        }
        Ok(launches)
    }

    fn start(&self, root: &Root, job: &Job, idle: Duration) -> Result<f64> {
        let mut command = match job {
            Job::Scan(line) | Job::Large(line) => {
                let mut command = Command::new("sh");
                command
                    .args(["-c", line])
                    .current_dir(root.path().join("mnt"))
                    .env_clear()
                    .envs([("PATH", "/usr/bin"), ("LANG", "C.UTF-8")])
                    .env("TMPDIR", root.path().join("tmp"))
                    .stdin(Stdio::null());
                command
            }
            Job::Script(name) => root.command(&["python3", &format!("/mnt/scripts/{name}.py")]),
            Job::LateImport(library) => {
                // Through other programs, or their episodes would fetch the library at the start.
                let mut command = Command::new("/usr/sbin/chroot");
                command
                    .arg(root.path())
                    .args(["ld.so", "/usr/bin/python3", "/mnt/scripts/import_late.py"])
                    .args([library, idle.as_secs_f64().to_string().as_str()])
                    .env_clear()
                    .envs([("PATH", "/usr/bin"), ("HOME", "/tmp"), ("LANG", "C.UTF-8")]);
                command
            }
            Job::Program(workload) => root.command(&workload.training()),
        };
        self.scope.enter(&mut command)?;
        match job {
            Job::LateImport(_) => command
                .read()?
                .parse()
                .context("the script printed no time"),
            _ => command.time(),
        }
    }

    fn bytes_served(&self) -> Result<u64> {
        Ok(self.programs.served_once_idle()?.bytes + self.files.served_once_idle()?.bytes)
    }
}
