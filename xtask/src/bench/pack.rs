//! Makes a pack of one launch, and puts it into a root with the static launcher.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

use crate::shell::Run;

/// What goes before a command in a root that [`install`] has prepared.
pub const EXEC: [&str; 4] = [
    "/usr/local/bin/forefetch-exec",
    "--pack",
    "/usr/local/share/app.pack",
    "--",
];

/// Runs `command`, and returns the pack of what it read below `root`, alone in `folder/packs`.
pub fn record(binary: &Path, command: &Command, root: &Path, folder: &Path) -> Result<PathBuf> {
    let (trace, pack) = (folder.join("trace"), folder.join("packs/app.pack"));
    fs::create_dir_all(folder.join("packs"))?;
    let variables = command
        .get_envs()
        .filter_map(|(name, value)| Some((name, value?)));
    Command::new(binary)
        .args(["record", "-o"])
        .arg(&trace)
        .arg("--")
        .arg(command.get_program())
        .args(command.get_args())
        .envs(variables)
        .current_dir(command.get_current_dir().unwrap_or(folder))
        .stdin(Stdio::null())
        .read()?;
    let mut make = Command::new(binary);
    make.arg("pack").arg(trace).arg("--root").arg(root);
    eprintln!("xtask: {}", make.arg("-o").arg(&pack).read()?);
    Ok(pack)
}

pub fn install(launcher: &Path, pack: &Path, root: &Path) -> Result<()> {
    for (from, to, mode) in [(launcher, EXEC[0], 0o755), (pack, EXEC[2], 0o644)] {
        let to = root.join(to.trim_start_matches('/'));
        fs::copy(from, &to)?;
        fs::set_permissions(to, Permissions::from_mode(mode))?;
    }
    Ok(())
}
