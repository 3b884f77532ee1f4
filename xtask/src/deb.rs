//! `cargo xtask deb`: the Debian package, from the files in `packaging/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::guard::Scratch;
use crate::payload::{self, Payload, VERSION};
use crate::project;
use crate::shell::{self, Run};

/// Each file of the checkout, its place in the package, and its mode.
#[rustfmt::skip]
const FILES: &[(&str, &str, &str)] = &[
    ("packaging/forefetch.service", "lib/systemd/system/forefetch.service", "644"),
    ("packaging/debian/copyright", "usr/share/doc/forefetch/copyright", "644"),
    ("packaging/debian/conffiles", "DEBIAN/conffiles", "644"),
    ("packaging/debian/postinst", "DEBIAN/postinst", "755"),
    ("packaging/debian/prerm", "DEBIAN/prerm", "755"),
    ("packaging/debian/postrm", "DEBIAN/postrm", "755"),
];

/// Build the Debian package, and print its path
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The package's architecture
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
}

pub fn run(Args { arch }: Args) -> Result<()> {
    let payload = Payload::build(arch, &project::forefetch()?)?;
    let package = pack(&payload, &project::target().join("debian"))?;
    println!("{}", package.display());
    Ok(())
}

/// Packs `binary` and the launcher into a package in `folder`. Needs no root.
pub fn build(binary: &Path, folder: &Path) -> Result<PathBuf> {
    pack(&Payload::build(Arch::default(), binary)?, folder)
}

pub fn pack(payload: &Payload, folder: &Path) -> Result<PathBuf> {
    shell::install(&["dpkg-dev"])?;
    let scratch = Scratch::new()?;
    let tree = scratch.join("tree");
    payload.install(&tree)?;
    for (from, to, mode) in FILES {
        payload::install(from, &tree.join(to), mode)?;
    }
    let architecture = payload.arch.name();
    let size = Command::new("du").arg("-sk").arg(&tree).read()?;
    let control = format!(
        "{}Version: {VERSION}\nArchitecture: {architecture}\nDepends: {}\nInstalled-Size: {}\n",
        fs::read_to_string(project::root().join("packaging/debian/control"))?,
        libraries(&payload.own, &scratch)?,
        size.split_whitespace().next().unwrap_or("0"),
    );
    fs::write(tree.join("DEBIAN/control"), control)?;
    payload::normalize(&tree)?;

    fs::create_dir_all(folder)?;
    let package = folder.join(format!("forefetch_{VERSION}_{architecture}.deb"));
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "-Zgzip", "--build"])
        .args([&tree, &package])
        .read()?;
    Ok(package)
}

/// The packages of the shared libraries that `binary` needs, with their least versions.
fn libraries(binary: &Path, scratch: &Scratch) -> Result<String> {
    // dpkg-shlibdeps insists on a source package around it.
    fs::create_dir(scratch.join("debian"))?;
    fs::write(scratch.join("debian/control"), "Source: forefetch\n")?;
    let mut command = Command::new("dpkg-shlibdeps");
    command.arg("-O").arg(binary).current_dir(scratch.path());
    let answer = command.read()?;
    let list = answer.strip_prefix("shlibs:Depends=");
    Ok(list.context("dpkg-shlibdeps named no libraries")?.into())
}
