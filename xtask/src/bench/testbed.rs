//! What the agent's benchmarks share: the image, recordings of its programs, and tables.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::workloads::{self, Root, Workload};
use crate::disk::{Disk, Restore, Speed};
use crate::project;
use crate::shell::{Run, wait_until};

/// How many launches of each program a table is trained on.
pub const TRAINING_LAUNCHES: usize = 3;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Keep the recordings of earlier runs, and record only what is missing
    #[arg(long)]
    reuse_traces: bool,

    /// The disk that training launches are recorded on
    #[arg(long, value_name = "DISK", default_value = "network")]
    record_on: Speed,

    #[command(flatten)]
    restore: Restore,
}

pub struct Testbed {
    pub binary: PathBuf,
    image: PathBuf,
    folder: PathBuf,
    options: Options,
    _lock: fs::File,
}

impl Testbed {
    /// Builds what is missing, and becomes root.
    pub fn open(options: Options) -> Result<Self> {
        let binary = project::forefetch_as_root()?;
        let image = workloads::image()?;
        // Recordings name the mount point, so it stays put. Checkouts may share the data folder.
        let mut name = project::root().file_name().unwrap_or_default().to_owned();
        name.push(".lab");
        let folder = project::data()?.join(name);
        fs::create_dir_all(&folder)?;
        let lock = fs::File::create(folder.join("lock"))?;
        lock.try_lock()
            .with_context(|| format!("another benchmark is using {}", folder.display()))?;
        Ok(Self {
            binary,
            image,
            folder,
            options,
            _lock: lock,
        })
    }

    pub fn forefetch(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg(subcommand);
        command
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.join(name)
    }

    pub fn mount_point(&self) -> PathBuf {
        self.path("root")
    }

    pub fn attach(&self, speed: Speed) -> Result<Drive> {
        let layout = Layout {
            kind: "ext4",
            stack: Stack::Plain,
        };
        self.attach_image(speed, &self.image, layout)
    }

    /// Attaches another image with the same programs.
    pub fn attach_image(&self, speed: Speed, image: &Path, layout: Layout) -> Result<Drive> {
        let mut drive = Drive {
            disk: Disk::attach(speed, image)?,
            layout,
            point: self.mount_point(),
            bytes_to_mount: 0,
        };
        drive.disk.set_restore(self.options.restore);
        // The smaller of two, since udev may read a device that has just appeared.
        drive.bytes_to_mount = drive.mount()?.1;
        drive.bytes_to_mount = drive.bytes_to_mount.min(drive.mount()?.1);
        Ok(drive)
    }

    pub fn recording_speed(&self) -> Speed {
        self.options.record_on
    }

    pub fn attach_for_recording(&self) -> Result<Drive> {
        eprintln!("xtask: training on {}", self.options.record_on);
        self.attach(self.options.record_on)
    }

    /// The folder for the recordings called `set`, emptied unless they are to be reused.
    pub fn recordings(&self, set: &str) -> Result<PathBuf> {
        let folder = self.path("traces").join(set);
        if !self.options.reuse_traces && folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir_all(&folder)?;
        Ok(folder)
    }

    /// Records a cold start of `words`, begun by the words of `starter`, unless `trace` exists.
    pub fn record(
        &self,
        drive: &Drive,
        trace: &Path,
        starter: &[&str],
        words: &[&str],
    ) -> Result<()> {
        if trace.exists() {
            return Ok(());
        }
        let root = drive.cold()?;
        let unfinished = self.path("recording");
        if unfinished.exists() {
            fs::remove_dir_all(&unfinished)?;
        }
        let mut wrapper: Vec<&OsStr> = vec![self.binary.as_ref(), "record".as_ref()];
        wrapper.extend(["--under".as_ref(), root.path().as_os_str()]);
        wrapper.extend(["-o".as_ref(), unfinished.as_os_str(), "--".as_ref()]);
        wrapper.extend(starter.iter().map(OsStr::new));
        root.command_under(&wrapper, words).read()?;
        Ok(fs::rename(unfinished, trace)?)
    }

    /// Records the training launches of `workloads`. Returns them, and any that were kept.
    pub fn training_traces(&self, workloads: &[&Workload]) -> Result<Vec<PathBuf>> {
        self.traces_on(&self.attach_for_recording()?, "training", workloads)
    }

    /// The same on any `drive`, as the recordings called `set`.
    pub fn traces_on(
        &self,
        drive: &Drive,
        set: &str,
        workloads: &[&Workload],
    ) -> Result<Vec<PathBuf>> {
        let folder = self.recordings(set)?;
        for round in 1..=TRAINING_LAUNCHES {
            for workload in workloads {
                let trace = folder.join(format!("{}-{round}", workload.name));
                self.record(drive, &trace, &[], &workload.training())?;
            }
        }
        let traces = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
        traces.collect()
    }

    /// Trains one table on all of `traces`, and keeps it as `name`.
    pub fn train(&self, traces: &[PathBuf], predictor: &str, name: &str) -> Result<PathBuf> {
        let table = self.path(format!("{name}.table"));
        self.forefetch("train")
            .args(traces)
            .args(["--predictor", predictor, "-o"])
            .arg(&table)
            .read()?;
        Ok(table)
    }

    /// The `auto` table of `workloads`.
    pub fn auto_table(&self, workloads: &[&Workload]) -> Result<PathBuf> {
        self.train(&self.training_traces(workloads)?, "auto", "auto")
    }
}

/// How an image is mounted.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub kind: &'static str,
    pub stack: Stack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stack {
    Plain,
    /// As the lower layer of an overlay.
    Overlay,
    /// The disk has ext4, and in that the file `image`, which is mounted through a loop device.
    File,
}

/// The image on one of the disks.
pub struct Drive {
    pub disk: Disk,
    layout: Layout,
    point: PathBuf,
    bytes_to_mount: u64,
}

impl Drive {
    /// Mounts the image, and checks that no more of it is cached than a mount needs.
    ///
    /// Fewer bytes would mean that the last mount lives on, and more that something ran ahead.
    pub fn cold(&self) -> Result<Root> {
        let mut read = 0;
        for _ in 0..20 {
            let root;
            (root, read) = self.mount()?;
            if read == self.bytes_to_mount && read > 0 {
                return Ok(root);
            }
            drop(root);
            std::thread::sleep(Duration::from_millis(250));
        }
        bail!(
            "the cache is not cold: {read} bytes were read before the launch, not {}",
            self.bytes_to_mount
        )
    }

    fn mount(&self) -> Result<(Root, u64)> {
        let before = self.disk.served()?.bytes;
        let mount = |point: &Path| self.disk.mount_cold_as(self.layout.kind, "ro", point);
        let lower = self.point.with_extension("lower");
        let root = match self.layout.stack {
            Stack::Plain => Root::on(mount(&self.point)?)?,
            Stack::Overlay => Root::on_overlay(mount(&lower)?, &self.point)?,
            Stack::File => Root::in_file(self.disk.mount_cold(&lower)?, &self.point)?,
        };
        // The mount's own readahead may still be on its way.
        wait_until("the disk to fall idle", Duration::from_secs(10), || {
            Ok(self.disk.served()?.in_flight == 0)
        })?;
        Ok((root, self.disk.served()?.bytes - before))
    }
}
