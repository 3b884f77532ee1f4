//! `cargo xtask container`: the service's image, made with no engine and no registry.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::arch::Arch;
use crate::archive::Archive;
use crate::guard::Scratch;
use crate::payload::{self, Payload, VERSION};
use crate::project;
use crate::shell::Run;

/// The libraries that `forefetch` needs, and a web server for its metrics.
const PACKAGES: &[&str] = &["libc6", "libgcc-s1", "gcc-12-base", "busybox"];

/// Build the service's container image, and print the path of its archive
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The image's architecture
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
}

pub fn run(Args { arch }: Args) -> Result<()> {
    let payload = Payload::build(arch, &project::forefetch()?)?;
    let archive = pack(&payload, &project::target().join("container"))?;
    println!("{}", archive.display());
    Ok(())
}

pub fn name() -> String {
    format!("localhost/forefetch:{VERSION}")
}

pub fn pack(payload: &Payload, folder: &Path) -> Result<PathBuf> {
    let base = Archive::new(payload.arch.name(), None).unpacked("base", PACKAGES, |_| false)?;
    let scratch = Scratch::new()?;
    let tree = scratch.join("tree");
    Command::new("cp").arg("-a").args([&base, &tree]).run()?;
    fs::remove_dir_all(tree.join(format!(
        "usr/lib/{}-linux-gnu/gconv",
        payload.arch.processor()
    )))?;
    payload.install(&tree)?;
    // Debian's copyright files point to these.
    for licence in
        ["GPL-2", "GPL-3", "LGPL-2.1"].map(|it| format!("usr/share/common-licenses/{it}"))
    {
        payload::install(Path::new("/").join(&licence), &tree.join(&licence), "644")?;
    }
    payload::normalize(&tree)?;
    fs::create_dir_all(folder)?;
    let archive = folder.join(format!(
        "forefetch-{VERSION}-{}.image.tar",
        payload.arch.name()
    ));
    save(
        &tree,
        &name(),
        payload.arch,
        &["/usr/bin/forefetch", "run"],
        &archive,
    )?;
    Ok(archive)
}

/// Writes an image whose one layer is `tree`, as `docker save` would.
pub fn save(tree: &Path, name: &str, arch: Arch, command: &[&str], archive: &Path) -> Result<()> {
    let scratch = Scratch::new()?;
    let tar = |folder: &Path, archive: &Path| {
        let mut tar = Command::new("tar");
        tar.args([
            "--create",
            "--sort=name",
            "--owner=0",
            "--group=0",
            "--numeric-owner",
        ]);
        tar.args(["--transform=s,^\\./,,S", "--file"])
            .arg(archive)
            .arg("--directory")
            .arg(folder)
            .arg(".")
            .run()
    };
    let (layer, mut digest) = (scratch.join("layer.tar"), Sha256::new());
    tar(tree, &layer)?;
    std::io::copy(&mut File::open(layer)?, &mut digest)?;
    let config = json!({
        "architecture": arch.name(),
        "os": "linux",
        "config": { "Cmd": command, "Env": ["PATH=/usr/local/bin:/usr/bin:/bin"] },
        "rootfs": { "type": "layers", "diff_ids": [format!("sha256:{:x}", digest.finalize())] },
    });
    let manifest =
        json!([{ "Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"] }]);
    fs::write(scratch.join("config.json"), config.to_string())?;
    fs::write(scratch.join("manifest.json"), manifest.to_string())?;
    tar(scratch.path(), archive)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_daemon_set_names_this_version_of_the_image() {
        let manifest = include_str!("../../packaging/kubernetes/daemonset.yaml");
        let images = manifest
            .lines()
            .filter_map(|it| it.trim().strip_prefix("image: "));
        assert_eq!(Vec::from_iter(images), [super::name(), super::name()]);
    }
}
