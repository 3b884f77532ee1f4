//! Starts the application under runc and bubblewrap, laid out as Docker, Podman and Flatpak do it.

use std::fs;
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::situation::Release;
use crate::guard::Mount;
use crate::undo::Undo;

/// The user and group `nobody`.
pub const UNPRIVILEGED: u32 = 65534;
/// The application's command inside a container.
pub const APP: [&str; 2] = ["/app/bin/python3", "/app/app.py"];
const LAYERS: &str = "var/lib/layers";

/// A new container's folder, beside the layers of its image.
pub struct Container {
    _delete: Undo,
    _overlay: Option<Mount>,
    id: String,
    folder: PathBuf,
    /// The overlay's options, if the container's user has yet to mount it.
    rootless: Option<String>,
}

impl Container {
    /// With its overlay mounted, where all the machine sees it.
    pub fn docker(disk: &Path, release: Release, words: &[&str]) -> Result<Self> {
        let (mut container, options) = Self::create(disk, release, words)?;
        let options = ["-t", "overlay", "-o", &options];
        container._overlay = Some(Mount::new(&options, "overlay", &container.root())?);
        // Anew, since a signal undoes the newest first.
        container._delete = Self::deleting(&container.folder, &container.id);
        Ok(container)
    }

    pub fn rootless(disk: &Path, release: Release, words: &[&str]) -> Result<Self> {
        let (mut container, options) = Self::create(disk, release, words)?;
        for name in [".", "diff", "work", "merged"] {
            let owner = Some(UNPRIVILEGED);
            chown(container.folder.join(name), owner, owner)?;
        }
        container.rootless = Some(options + ",userxattr");
        Ok(container)
    }

    /// Also returns the options that mount its overlay.
    fn create(disk: &Path, release: Release, words: &[&str]) -> Result<(Self, String)> {
        let id: String = (0..64).map(|_| fastrand::digit(16)).collect();
        let folder = disk.join(LAYERS).join(&id);
        for name in ["diff", "work", "merged"] {
            fs::create_dir_all(folder.join(name))?;
        }
        fs::write(folder.join("config.json"), runc_config(words))?;
        let mut lower = layer_folders(disk, release).map(|it| it.display().to_string());
        lower.reverse();
        let options = format!(
            "lowerdir={},upperdir={1}/diff,workdir={1}/work",
            lower.join(":"),
            folder.display()
        );
        let container = Self {
            _delete: Self::deleting(&folder, &id),
            _overlay: None,
            id,
            folder,
            rootless: None,
        };
        Ok((container, options))
    }

    /// Ends the container and removes its cgroups, in case runc was killed before it could.
    fn deleting(folder: &Path, id: &str) -> Undo {
        let mut delete = Command::new("runc");
        delete.arg("--root").arg(folder.join("state"));
        delete.args(["delete", "--force", id]).stderr(Stdio::null());
        Undo::new(move || drop(delete.status()))
    }

    pub fn root(&self) -> PathBuf {
        self.folder.join("merged")
    }

    pub fn command(&self) -> Command {
        let mut command = match &self.rootless {
            None => with_fixed_environment("runc"),
            Some(options) => {
                let mut command = unprivileged("unshare");
                let script = r#"mount -t overlay -o "$0" overlay "$PWD/merged" && exec "$@""#;
                command.args(["--map-root-user", "--mount", "sh", "-c", script, options]);
                command.args(["runc", "--rootless=true"]);
                command
            }
        };
        command.arg("--root").arg(self.folder.join("state"));
        command.args(["run", &self.id]).current_dir(&self.folder);
        command
    }
}

/// The layers of a release's image, from the bottom up.
pub fn layer_folders(disk: &Path, release: Release) -> [PathBuf; 4] {
    let own = |name: &str| format!("{name}-{release}");
    let names = [
        "debian".into(),
        "python".into(),
        own("packages"),
        own("app"),
    ];
    names.map(|name| disk.join(LAYERS).join(name).join("diff"))
}

/// The `config.json` of a bundle that runs `words`, with no network.
fn runc_config(words: &[&str]) -> String {
    let mount =
        |point: &str, kind: &str| json!({ "destination": point, "type": kind, "source": kind });
    let namespaces = ["pid", "network", "ipc", "uts", "mount"].map(|it| json!({ "type": it }));
    let config = json!({
        "ociVersion": "1.0.2",
        "root": { "path": "merged" },
        "process": {
            "args": words,
            "cwd": "/",
            "env": ["PATH=/usr/bin", "HOME=/tmp", "LANG=C.UTF-8"],
            "user": { "uid": 0, "gid": 0 },
            "noNewPrivileges": true,
        },
        "mounts": [mount("/proc", "proc"), mount("/dev", "tmpfs"), mount("/sys", "sysfs")],
        "linux": { "namespaces": namespaces },
    });
    config.to_string()
}

/// The runtime and the application, each bound from the folder of its commit.
pub fn flatpak(disk: &Path, release: Release) -> Command {
    let digest = Sha256::digest(format!("{release}\n"));
    let commit: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
    let mut command = unprivileged("bwrap");
    command.args(["--unshare-all", "--die-with-parent", "--chdir", "/"]);
    for (reference, point) in [
        ("runtime/org.example.Platform/x86_64/1", "/usr"),
        ("app/org.example.App/x86_64/stable", "/app"),
    ] {
        let files = disk.join(format!("var/lib/flatpak/{reference}/{commit}/files"));
        command.arg("--ro-bind").arg(files).arg(point);
    }
    for name in ["bin", "lib", "lib64", "sbin"] {
        command.args(["--symlink", &format!("usr/{name}"), &format!("/{name}")]);
    }
    command.args(["--proc", "/proc", "--dev", "/dev", "--tmpfs", "/tmp"]);
    command.args(APP);
    command
}

/// Runs one of this machine's programs as `nobody`.
fn unprivileged(program: &str) -> Command {
    let mut command = with_fixed_environment("setpriv");
    command.args(["--reuid", "--regid"].map(|flag| format!("{flag}={UNPRIVILEGED}")));
    command.args(["--clear-groups", program]).current_dir("/");
    command
}

fn with_fixed_environment(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("PATH", "/usr/bin:/usr/sbin");
    command
}
