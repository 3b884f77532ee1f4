//! The benchmarks' disks: an image attached as a block device of a given speed.

mod emulated;
mod seeking;
mod volume;

use std::any::Any;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result};
use serde::Serialize;

pub use self::volume::Restore;
use self::volume::Snapshot;
use crate::guard::{Child, Loop, Mount, Scratch};
use crate::shell::{self, Run};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Speed {
    /// This machine's disk, with no second cache in between
    Local,
    /// 2 ms a request, about four at a time, 1 Gbit/s
    Network,
    /// 8 ms a request, one at a time, 150 MB/s
    Hdd,
    /// A 7200 rpm disk with a queue: seeks by distance, rotation, 150 MB/s
    Seeking,
    /// A cloud volume: 1 ms, 125 MB/s, 3,000 requests a second, any number at a time
    Volume,
    /// That volume, fresh from a snapshot at each mount: the first touch of each 512 KiB is slow
    Restored,
}

impl Speed {
    /// What its link or medium can move.
    pub fn bytes_per_s(self) -> f64 {
        match self {
            Self::Local => f64::INFINITY,
            Self::Network => 125e6,
            Self::Volume | Self::Restored => volume::BYTES_PER_S,
            Self::Hdd | Self::Seeking => 150e6,
        }
    }
}

impl fmt::Display for Speed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// What a disk has served so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Served {
    pub requests: u64,
    pub bytes: u64,
    pub in_flight: u64,
}

/// An attached image. Drop its mounts first.
pub struct Disk {
    device: Loop,
    snapshot: Arc<Mutex<Snapshot>>,
    _server: Option<Box<dyn Any>>,
}

impl Disk {
    /// Read-only.
    pub fn attach(speed: Speed, image: &Path) -> Result<Self> {
        Self::attach_as(speed, image, false)
    }

    /// Writes change `image`, and are not delayed.
    pub fn attach_writable(speed: Speed, image: &Path) -> Result<Self> {
        Self::attach_as(speed, image, true)
    }

    /// Changes how a `restored` disk downloads its chunks.
    pub fn set_restore(&self, restore: Restore) {
        volume::lock(&self.snapshot).restore = restore;
    }

    fn attach_as(speed: Speed, image: &Path, writable: bool) -> Result<Self> {
        let snapshot = Arc::default();
        let serve = |filters, settings| {
            let server = Server::start(image, writable, filters, settings)?;
            anyhow::Ok((
                server.mount.path().join("disk"),
                Some(Box::new(server) as _),
            ))
        };
        let (backing, server): (PathBuf, Option<Box<dyn Any>>) = match speed {
            Speed::Local => (image.to_owned(), None),
            Speed::Network => serve(&[], &["rdelay=2ms", "rate=1000M"])?,
            Speed::Hdd => {
                let settings = ["rdelay=8ms", "rate=1200M", "serialize=all-requests"];
                serve(&["--filter=noparallel"], &settings)?
            }
            Speed::Seeking => {
                let server = emulated::Server::start(image, writable, seeking::serve)?;
                (server.file(), Some(Box::new(server)))
            }
            Speed::Volume | Speed::Restored => {
                let snapshot = (speed == Speed::Restored).then(|| Arc::clone(&snapshot));
                let model = move |reads: &_| volume::serve(reads, snapshot.as_deref());
                let server = emulated::Server::start(image, writable, model)?;
                (server.file(), Some(Box::new(server)))
            }
        };
        let mut options = vec!["--direct-io=on"];
        options.extend((!writable).then_some("--read-only"));
        let device = Loop::attach(&options, &backing)?;
        // 128 KiB, Linux's default. A loop device would take after the disk beneath it.
        Command::new("blockdev")
            .args(["--setra", "256"])
            .arg(device.path())
            .run()?;
        Ok(Self {
            device,
            snapshot,
            _server: server,
        })
    }

    pub fn device(&self) -> &Path {
        self.device.path()
    }

    /// Mounts the image with nothing of it cached, provided that it is mounted nowhere else.
    pub fn mount_cold(&self, point: &Path) -> Result<Mount> {
        self.mount_cold_with("ro", point)
    }

    /// The same with other mount `options`.
    pub fn mount_cold_with(&self, options: &str, point: &Path) -> Result<Mount> {
        self.mount_cold_as("ext4", options, point)
    }

    /// The same for a file system of another `kind`.
    pub fn mount_cold_as(&self, kind: &str, options: &str, point: &Path) -> Result<Mount> {
        Command::new("blockdev")
            .arg("--flushbufs")
            .arg(self.device())
            .run()?;
        volume::lock(&self.snapshot).start_over();
        Mount::new(&["-t", kind, "-o", options], self.device(), point)
    }

    /// Fails if the file system, and so its cache, lives on in any namespace or open file.
    pub fn wait_until_unmounted(&self) -> Result<()> {
        let mut exclusive = fs::File::options();
        exclusive.read(true).custom_flags(libc::O_EXCL);
        shell::wait_until(
            "the disk's last mount to go",
            Duration::from_secs(10),
            || Ok(exclusive.open(self.device()).is_ok()),
        )
    }

    /// The counters, once they have stood still for a moment: a prefetcher may outlast its program.
    pub fn served_once_idle(&self) -> Result<Served> {
        let mut last = self.served()?;
        shell::wait_until("the disk to fall idle", Duration::from_secs(60), || {
            std::thread::sleep(Duration::from_millis(30));
            let earlier = std::mem::replace(&mut last, self.served()?);
            Ok(earlier == last && last.in_flight == 0)
        })?;
        Ok(last)
    }

    /// The kernel's counters for the device.
    pub fn served(&self) -> Result<Served> {
        let name = self.device().file_name().unwrap_or_default();
        let text = fs::read_to_string(Path::new("/sys/block").join(name).join("stat"))?;
        let field = |index| -> Result<u64> {
            let word = text.split_whitespace().nth(index);
            Ok(word.context("the disk's counters are cut short")?.parse()?)
        };
        Ok(Served {
            requests: field(0)?,
            bytes: field(2)? * 512,
            in_flight: field(8)?,
        })
    }
}

/// Copies `image` into `scratch`.
pub fn copy(image: &Path, scratch: &Scratch) -> Result<PathBuf> {
    let copy = scratch.join("image");
    Command::new("cp")
        .args(["--reflink=auto", "--sparse=always"])
        .args([image, &copy])
        .run()?;
    // Dirty pages would make the first cold reads wait for their write-back.
    fs::File::open(&copy)?.sync_all()?;
    Ok(copy)
}

/// A writable copy of an image on one of the disks, deleted when dropped.
pub struct Throwaway {
    pub disk: Disk,
    _scratch: Scratch,
}

impl Throwaway {
    pub fn attach(speed: Speed, image: &Path) -> Result<Self> {
        let scratch = Scratch::new()?;
        Ok(Self {
            disk: Disk::attach_writable(speed, &copy(image, &scratch)?)?,
            _scratch: scratch,
        })
    }
}

/// nbdkit, which delays each request, behind nbdfuse, which makes a file of it.
struct Server {
    mount: Mount,
    _process: Child,
    _scratch: Scratch,
}

impl Server {
    fn start(image: &Path, writable: bool, filters: &[&str], settings: &[&str]) -> Result<Self> {
        shell::install(&["nbdkit", "libnbd-bin", "fuse3"])?;
        let scratch = Scratch::new()?;
        let (point, ready) = (scratch.join("fuse"), scratch.join("ready"));
        fs::create_dir(&point)?;
        let log = scratch.join("log");
        let read_only = (!writable).then_some("--readonly");
        let mut process = Child::spawn(
            Command::new("nbdfuse")
                .args(read_only)
                .arg("--pidfile")
                .args([&ready, &point.join("disk")])
                .args(["--command", "nbdkit", "--single"])
                .args(read_only)
                .args(["--exit-with-parent", "--threads=32"])
                .args(filters)
                .args(["--filter=delay", "--filter=rate", "file"])
                .arg(image)
                .args(settings)
                .arg("burstiness=0.02")
                .stdin(Stdio::null())
                .stderr(fs::File::create(&log)?),
        )?;
        let mount = Mount::adopt(&point);
        shell::wait_until("nbdfuse", Duration::from_secs(60), || {
            process.ensure_running("nbdfuse")?;
            Ok(ready.exists())
        })
        .with_context(|| fs::read_to_string(&log).unwrap_or_default())?;
        Ok(Self {
            mount,
            _process: process,
            _scratch: scratch,
        })
    }
}
