//! The disk that holds every release of the application, and launches from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::container::{self, APP, Container, UNPRIVILEGED};
use super::scope::Scope;
use super::situation::{Release, Situation};
use crate::bench::pack;
use crate::bench::trial::{Launch, ensure_cold};
use crate::bench::workloads::Root;
use crate::disk::{Speed, Throwaway};
use crate::guard::{Mount, Scratch};
use crate::image::Recipe;
use crate::project;
use crate::shell::{self, Run};

const RELEASES: &str = "srv/app/releases";

/// The image, built if it is not there.
pub fn image() -> Result<PathBuf> {
    shell::install(&["python3-pip", "runc", "bubblewrap"])?;
    let script = project::root().join("xtask/src/bench/changes/prepare.sh");
    let recipe = Recipe {
        file: "changes.img",
        packages: &["python3", "python3-venv"],
        hooks: &[
            format!(r#"sh '{}' "$1""#, script.display()),
            r#"mkdir "$1/home/bench""#.into(),
        ],
        size: "2G",
    };
    recipe.image()
}

pub struct Machine {
    pub scope: Scope,
    drive: Throwaway,
    /// Within every user's reach, which the data folder may not be.
    folder: Scratch,
    /// What is in place below `releases`.
    installed: Option<Situation>,
}

impl Machine {
    pub fn attach(speed: Speed) -> Result<Self> {
        let drive = Throwaway::attach(speed, &image()?)?;
        Ok(Self {
            scope: Scope::new()?,
            drive,
            folder: Scratch::within(Path::new("/mnt"))?,
            installed: None,
        })
    }

    /// Starts the application `N` times in a row, the first with a cold cache.
    pub fn launch<const N: usize>(&mut self, situation: Situation) -> Result<[Launch; N]> {
        self.install(situation)?;
        let bytes_served = || self.drive.disk.served_once_idle().map(|it| it.bytes);
        let unmounted = bytes_served()?;
        let root = Root::on(self.mount()?)?;
        ensure_cold(bytes_served()? - unmounted)?;
        let _sys = Mount::new(
            &["-t", "sysfs", "-o", "ro"],
            "sysfs",
            &root.path().join("sys"),
        )?;
        let mut launches = [Launch::default(); N];
        for launch in &mut launches {
            let served = bytes_served()?;
            let (command, _container) = prepare(&root, situation)?;
            launch.seconds = self.scope.time(command)?;
            launch.disk_bytes = bytes_served()? - served;
        }
        Ok(launches)
    }

    /// Makes a pack in `folder` of a launch of the old release.
    pub fn record(&mut self, binary: &Path, folder: &Path) -> Result<PathBuf> {
        let situation = Situation::Installed(Release::Old);
        self.install(situation)?;
        let root = Root::on(self.mount()?)?;
        pack::record(binary, &prepare(&root, situation)?.0, root.path(), folder)
    }

    /// Makes a table in `folder/packs` of three such launches, each taken for another host's.
    pub fn record_fleet(&mut self, binary: &Path, folder: &Path) -> Result<()> {
        let mut merge = Command::new(binary);
        merge
            .current_dir(folder)
            .args(["merge", "--min-hosts=3", "-o", "packs/fleet.table"]);
        for host in ["host=a", "host=b", "host=c"].map(|it| folder.join(it)) {
            self.record(binary, &host)?;
            let mut train = Command::new(binary);
            train
                .current_dir(&host)
                .args(["train", "trace", "-o", "table"])
                .read()?;
            merge.arg(host.join("table"));
        }
        fs::create_dir(folder.join("packs"))?;
        eprintln!("xtask: {}", merge.read()?);
        Ok(())
    }

    /// Copies both to the disk, for [`Situation::Exec`].
    pub fn install_launcher(&self, launcher: &Path, pack: &Path) -> Result<()> {
        pack::install(launcher, pack, self.mount()?.path())
    }

    /// Moves the releases that `situation` needs into place, and the others out of it.
    fn install(&mut self, situation: Situation) -> Result<()> {
        let old = self.installed.map(Situation::installed).unwrap_or_default();
        let new = situation.installed();
        if old == new {
            return Ok(());
        }
        let disk = self.mount()?;
        let staged = |release| disk.path().join(format!("srv/staged/{release}"));
        let in_place = |version: &str| disk.path().join(RELEASES).join(version);
        for &(version, release) in old.iter().filter(|it| !new.contains(it)) {
            fs::rename(in_place(version), staged(release))?;
        }
        for &(version, release) in new.iter().filter(|it| !old.contains(it)) {
            fs::rename(staged(release), in_place(version))?;
        }
        self.installed = Some(situation);
        Ok(())
    }

    fn mount(&self) -> Result<Mount> {
        let disk = &self.drive.disk;
        disk.wait_until_unmounted()?;
        disk.mount_cold_with("noatime", &self.folder.join("disk"))
    }
}

/// The command that starts the application, and the container that must outlive it.
fn prepare(root: &Root, situation: Situation) -> Result<(Command, Option<Container>)> {
    let installed = |prefix: &[&str], version: &str| {
        let [python, app] =
            ["bin/python3", "app.py"].map(|it| format!("/{RELEASES}/{version}/{it}"));
        (root.command(&[prefix, &[&python, &app]].concat()), None)
    };
    let contained = |container: Container| (container.command(), Some(container));
    // Options of `unshare`, which enters the root.
    let [user, group] = ["--setuid", "--setgid"].map(|flag| format!("{flag}={UNPRIVILEGED}"));
    let nobody: &[&str] = &[&user, &group];
    Ok(match situation {
        Situation::Installed(_) => installed(&[], "1.0"),
        Situation::NewFolder => installed(&[], "1.1"),
        Situation::Exec => installed(&[nobody, &pack::EXEC].concat(), "1.0"),
        Situation::Docker(it) => contained(Container::docker(root.path(), it, &APP)?),
        Situation::Rootless(it) => contained(Container::rootless(root.path(), it, &APP)?),
        Situation::Flatpak(it) => (container::flatpak(root.path(), it), None),
    })
}
