//! vmtouch, given the very files that the launch will read, in order of need.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use store::trace::Trace;

use crate::bench::testbed::Testbed;
use crate::bench::workloads::Workload;
use crate::disk::Speed;
use crate::guard::Child;
use crate::shell;

fn list(testbed: &Testbed, workload: &Workload) -> PathBuf {
    testbed.path(format!("{}.list", workload.name))
}

/// Makes each workload's list from a recording of the launch that will be timed.
pub fn prepare(testbed: &Testbed, workloads: &[&Workload]) -> Result<()> {
    shell::install(&["vmtouch"])?;
    let folder = testbed.recordings("test")?;
    let drive = testbed.attach(Speed::Local)?;
    for workload in workloads {
        let trace = folder.join(workload.name);
        testbed.record(&drive, &trace, &[], &workload.test())?;
        fs::write(
            list(testbed, workload),
            files_read(trace, &testbed.mount_point())?,
        )?;
    }
    Ok(())
}

fn files_read(trace: PathBuf, root: &Path) -> Result<Vec<u8>> {
    let elsewhere = ["tmp", "proc", "dev"].map(|name| root.join(name));
    let (mut seen, mut lines) = (HashSet::new(), Vec::new());
    for event in Trace::open(&[trace])?.hosts().flat_map(|it| it.events()) {
        let event = event?;
        let path = event.path.as_path();
        let on_disk = path.starts_with(root) && !elsewhere.iter().any(|it| path.starts_with(it));
        if on_disk && event.pages().is_some() && seen.insert(event.path.clone()) {
            lines.extend(event.path.as_bytes());
            lines.push(b'\n');
        }
    }
    ensure!(!lines.is_empty(), "the recording shows no reads");
    Ok(lines)
}

pub struct Vmtouch(Child);

impl Vmtouch {
    pub fn start(testbed: &Testbed, workload: &Workload) -> Result<Self> {
        let mut command = Command::new("vmtouch");
        command
            .args(["-t", "-q", "-b"])
            .arg(list(testbed, workload));
        Child::spawn(command.stdin(Stdio::null())).map(Self)
    }

    /// Ends it, and returns the bytes that it has read from the disk.
    pub fn stop(self) -> Result<u64> {
        let counters = fs::read_to_string(format!("/proc/{}/io", self.0.id()))?;
        let mut lines = counters.lines();
        let bytes = lines.find_map(|line| line.strip_prefix("read_bytes: "));
        Ok(bytes.context("the kernel does not count I/O")?.parse()?)
    }
}
