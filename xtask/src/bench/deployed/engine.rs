//! Debian's containerd and Docker, unpacked and not installed, with no network.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};

use super::node::Node;
use crate::arch::Arch;
use crate::archive::Archive;
use crate::guard::{Cgroup, Child, Scratch};
use crate::shell::{self, Run, wait_until};
use crate::undo::Undo;

/// Folders that the engines make whatever they are told, the deepest first.
const LITTER: [&str; 5] = [
    "/run/docker/plugins",
    "/run/docker",
    "/run/containerd/s",
    "/run/containerd/runc/default",
    "/run/containerd/runc",
];

/// The programs, and a cgroup for containers.
pub struct Engines {
    _other_hierarchies: Undo,
    pub group: Cgroup,
    programs: PathBuf,
}

impl Engines {
    pub fn unpack() -> Result<Self> {
        shell::install(&["runc"])?;
        let packages = ["docker.io", "containerd", "tini"];
        let programs =
            Archive::new(Arch::default().name(), None).unpacked("docker", &packages, |_| false)?;
        let group = Cgroup::for_processor_time(None)?;
        let below = name_in_hierarchy(group.path());
        let _other_hierarchies = Undo::new(move || {
            let tops = fs::read_dir("/sys/fs/cgroup")
                .into_iter()
                .flatten()
                .flatten();
            for top in tops.map(|it| it.path()).chain(["/sys/fs/cgroup".into()]) {
                let mut remove = Command::new("find");
                // The guard removes its own group.
                let depth = if top.join("cgroup.controllers").exists() {
                    "1"
                } else {
                    "0"
                };
                remove
                    .arg(top.join(&below))
                    .args(["-mindepth", depth, "-type", "d"]);
                drop(remove.arg("-delete").stderr(Stdio::null()).status());
            }
            LITTER.iter().for_each(|it| drop(fs::remove_dir(it)));
        });
        Ok(Self {
            _other_hierarchies,
            group,
            programs,
        })
    }

    /// The cgroup, as runtimes take it.
    pub fn cgroups_path(&self) -> String {
        format!("/{}", name_in_hierarchy(self.group.path()).display())
    }

    fn command(&self, program: &str) -> Command {
        let mut path = OsString::new();
        for folder in ["usr/bin:", "usr/sbin:"] {
            path.push(self.programs.join(folder));
        }
        path.push("/usr/bin:/usr/sbin");
        let mut command = Command::new(program);
        command.env_clear().env("PATH", path).stdin(Stdio::null());
        command
    }

    /// Starts it in an empty network namespace, and waits until `client` gets an answer.
    fn serve(&self, words: &[&str], run: &Path, client: impl Fn() -> Command) -> Result<Child> {
        let log = run.join(words[0]).with_extension("log");
        let mut command = self.command("unshare");
        command.arg("--net").args(words).current_dir(run);
        let file = fs::File::create(&log)?;
        let mut daemon = Child::spawn(command.stdout(file.try_clone()?).stderr(file))?;
        let is_up = || {
            daemon.ensure_running(words[0])?;
            Ok(run.join(words[0]).with_extension("sock").exists()
                && client().arg("version").read().is_ok())
        };
        wait_until(words[0], Duration::from_secs(120), is_up)
            .with_context(|| fs::read_to_string(log).unwrap_or_default())?;
        Ok(daemon)
    }
}

fn name_in_hierarchy(group: &Path) -> PathBuf {
    let top = group
        .ancestors()
        .filter(|it| it.join("cgroup.controllers").exists())
        .last();
    top.and_then(|top| group.strip_prefix(top).ok())
        .unwrap_or(group)
        .into()
}

/// A running containerd, whose store is `containerd` on the node's mounted disk.
pub struct Containerd<'a> {
    _daemon: Option<Child>,
    engines: &'a Engines,
    run: Scratch,
}

impl<'a> Containerd<'a> {
    pub fn start(engines: &'a Engines, node: &Node) -> Result<Self> {
        let run = Scratch::within(node.folder.path())?;
        let config = format!(
            "version = 2\nroot = {:?}\nstate = {:?}\n\
             disabled_plugins = [\"io.containerd.grpc.v1.cri\", \"io.containerd.internal.v1.opt\", \"io.containerd.snapshotter.v1.aufs\"]\n\
             [grpc]\naddress = {:?}\n",
            node.on_disk("containerd"),
            run.join("state"),
            run.join("containerd.sock"),
        );
        fs::write(run.join("config.toml"), config)?;
        let mut containerd = Self {
            _daemon: None,
            engines,
            run,
        };
        let words = ["containerd", "--config=config.toml"];
        containerd._daemon =
            Some(engines.serve(&words, containerd.run.path(), || containerd.ctr())?);
        Ok(containerd)
    }

    pub fn ctr(&self) -> Command {
        let mut command = self.engines.command("ctr");
        command
            .arg("--address")
            .arg(self.run.join("containerd.sock"));
        command
    }

    /// A place for files that go with it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.run.join(name)
    }
}

/// A running Docker engine, whose store is `docker` on the node's mounted disk.
pub struct Docker<'a> {
    _daemon: Option<Child>,
    containerd: Containerd<'a>,
}

impl<'a> Docker<'a> {
    pub fn start(engines: &'a Engines, node: &Node) -> Result<Self> {
        let containerd = Containerd::start(engines, node)?;
        let path = |name| containerd.path(name);
        let config = serde_json::json!({
            "containerd": path("containerd.sock"),
            "hosts": [format!("unix://{}", path("dockerd.sock").display())],
            "data-root": node.on_disk("docker"),
            "exec-root": path("exec"),
            "pidfile": path("dockerd.pid"),
            "deprecated-key-path": path("key.json"),
            "cgroup-parent": engines.cgroups_path(),
            "exec-opts": ["native.cgroupdriver=cgroupfs"],
            "group": "root",
            "storage-driver": "overlay2",
            "bridge": "none",
            "iptables": false,
            "ip-forward": false,
            "ip-masq": false,
        });
        fs::write(path("daemon.json"), config.to_string())?;
        let mut docker = Self {
            _daemon: None,
            containerd,
        };
        let words = ["dockerd", "--config-file=daemon.json"];
        docker._daemon =
            Some(engines.serve(&words, docker.containerd.run.path(), || docker.client())?);
        Ok(docker)
    }

    pub fn client(&self) -> Command {
        let mut command = self.containerd.engines.command("docker");
        let socket = self.containerd.path("dockerd.sock");
        command.env("DOCKER_CONFIG", self.containerd.path("client"));
        command.arg(format!("--host=unix://{}", socket.display()));
        command
    }
}
