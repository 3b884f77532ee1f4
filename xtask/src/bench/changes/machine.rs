//! The disk that holds every release of the application, and launches from it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::container::{self, APP, Container};
use super::situation::Situation;
use crate::bench::trial::{Launch, ensure_cold};
use crate::bench::workloads::Root;
use crate::disk::{Speed, Throwaway};
use crate::guard::{Cgroup, Mount, Scratch};
use crate::image::Recipe;
use crate::project;
use crate::shell::{self, Run};

/// More than a container runtime takes, and less than the application.
const LEAST_PROCESSOR_TIME: Duration = Duration::from_millis(150);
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
    /// Holds the launches, and nothing else.
    pub scope: Scope,
    drive: Throwaway,
    /// Within every user's reach, which the data folder may not be.
    folder: Scratch,
    /// What is in place below `releases`.
    installed: Option<Situation>,
}

/// On cgroup v2, runc puts a container beside its own group. So launches start one level down.
pub struct Scope {
    launches: Cgroup,
    pub group: Cgroup,
}

impl Machine {
    pub fn attach(speed: Speed) -> Result<Self> {
        let drive = Throwaway::attach(speed, &image()?)?;
        let group = Cgroup::for_containers()?;
        let launches = group.child()?;
        Ok(Self {
            scope: Scope { launches, group },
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
        let mut launches = [Launch::default(); N];
        for launch in &mut launches {
            let (served, used) = (bytes_served()?, self.scope.group.processor_time()?);
            launch.seconds = self.start(&root, situation)?;
            launch.disk_bytes = bytes_served()? - served;
            ensure!(
                self.scope.group.processor_time()? - used >= LEAST_PROCESSOR_TIME,
                "the application ran outside the cgroup that the service watches"
            );
        }
        Ok(launches)
    }

    fn start(&self, root: &Root, situation: Situation) -> Result<f64> {
        let time = |mut command: Command| {
            self.scope.launches.enter(&mut command)?;
            command.stdin(Stdio::null()).time()
        };
        let installed = |version: &str| {
            let [python, app] =
                ["bin/python3", "app.py"].map(|it| format!("/{RELEASES}/{version}/{it}"));
            time(root.command(&[&python, &app]))
        };
        let contained = |container: Container| time(container.command());
        match situation {
            Situation::Installed(_) => installed("1.0"),
            Situation::NewFolder => installed("1.1"),
            Situation::Docker(it) => contained(Container::docker(root.path(), it, &APP)?),
            Situation::Rootless(it) => contained(Container::rootless(root.path(), it, &APP)?),
            Situation::Flatpak(it) => time(container::flatpak(root.path(), it)),
        }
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
