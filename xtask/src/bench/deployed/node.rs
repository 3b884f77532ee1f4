//! A disk with a small Debian tree, and with room for an engine's images.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::Start;
use crate::bench::workloads;
use crate::disk::{Disk, Speed};
use crate::guard::{Mount, Scratch};
use crate::shell::Run;

pub const APP: [&str; 2] = ["python3", "/app/app.py"];
const SOURCE: &str = "import scipy.stats\n\nprint(scipy.stats.norm.cdf(1))\n";

/// What of the benchmarks' image only its other programs need.
#[rustfmt::skip]
const LEFT_OUT: &[&str] = &[
    "./usr/share", "./usr/include", "./usr/libexec", "./usr/lib/jvm", "./usr/lib/chromium", "./usr/lib/gcc",
    "./usr/lib/git-core", "libLLVM*", "libz3*", "libicu*", "libgtk*", "libav*", "dri", "perl*", "*.a", "./var", "./home/*",
    "./usr/bin/[!dps]*", "./usr/sbin/*", "lib*san.so*", "systemd", "tests",
];

pub struct Node {
    disk: Disk,
    /// Within every user's reach, which the data folder may not be, and short enough for sockets.
    pub folder: Scratch,
    store: Scratch,
}

impl Node {
    /// Its disk is a local one until [`Self::slowed`].
    pub fn new() -> Result<Self> {
        let (store, folder) = (Scratch::new()?, Scratch::within(Path::new("/mnt"))?);
        fs::File::create(store.join("image"))?.set_len(4 << 30)?;
        let mut format = Command::new("mke2fs");
        // Or the kernel would go on writing during the measurements.
        format.args([
            "-q",
            "-t",
            "ext4",
            "-b",
            "4096",
            "-E",
            "lazy_itable_init=0,lazy_journal_init=0",
        ]);
        format.arg(store.join("image")).read()?;
        let disk = Disk::attach_writable(Speed::Local, &store.join("image"))?;
        let node = Self {
            disk,
            folder,
            store,
        };

        let programs = Disk::attach(Speed::Local, &workloads::image()?)?;
        let from = programs.mount_cold(&node.folder.join("programs"))?;
        let _mount = node.mount()?;
        fs::create_dir_all(node.tree().join("app"))?;
        fs::write(node.tree().join("app/app.py"), SOURCE)?;
        let script = r#"from=$1 to=$2; shift 2; tar -C "$from" -c "$@" . | tar -C "$to" -x"#;
        let mut copy = Command::new("bash");
        copy.args(["-o", "pipefail", "-c", script, "copy"])
            .arg(from.path())
            .arg(node.tree());
        copy.args(LEFT_OUT.iter().map(|it| format!("--exclude={it}")))
            .read()?;
        Ok(node)
    }

    pub fn slowed(self, speed: Speed) -> Result<Self> {
        self.disk.wait_until_unmounted()?;
        drop(self.disk);
        fs::File::open(self.store.join("image"))?.sync_all()?;
        Ok(Self {
            disk: Disk::attach_writable(speed, &self.store.join("image"))?,
            ..self
        })
    }

    /// With nothing of it cached.
    pub fn mount(&self) -> Result<Mount> {
        self.disk.wait_until_unmounted()?;
        self.disk.mount_cold_with("noatime", &self.on_disk(""))
    }

    pub fn on_disk(&self, name: &str) -> PathBuf {
        self.folder.join("disk").join(name)
    }

    pub fn tree(&self) -> PathBuf {
        self.on_disk("tree")
    }

    pub fn time(&self, command: &mut Command) -> Result<Start> {
        let before = self.disk.served_once_idle()?.bytes;
        Ok(Start {
            seconds: command.time()?,
            disk_bytes: self.disk.served_once_idle()?.bytes - before,
        })
    }
}
