//! `cargo xtask deb`: the Debian package, from the files in `packaging/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::arch::Arch;
use crate::guard::Scratch;
use crate::shell::{self, Run};
use crate::{launcher, project};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Each file of the checkout, its place in the package, and its mode.
#[rustfmt::skip]
const FILES: &[(&str, &str, &str)] = &[
    ("packaging/forefetch.service", "lib/systemd/system/forefetch.service", "644"),
    ("src/service/config.toml", "etc/forefetch/config.toml", "644"),
    ("packaging/debian/copyright", "usr/share/doc/forefetch/copyright", "644"),
    ("LICENSE-MIT", "usr/share/doc/forefetch/LICENSE-MIT", "644"),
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
    let folder = project::target().join("debian");
    let package = build_for(arch, &project::forefetch()?, &folder)?;
    println!("{}", package.display());
    Ok(())
}

/// Packs `binary` and the launcher into a package in `folder`. Needs no root.
pub fn build(binary: &Path, folder: &Path) -> Result<PathBuf> {
    build_for(Arch::default(), binary, folder)
}

/// `own` runs on this machine. In a package for another it only writes the manual pages, and shows
/// which libraries are needed, since dpkg knows only this machine's.
fn build_for(arch: Arch, own: &Path, folder: &Path) -> Result<PathBuf> {
    shell::install(&["dpkg-dev"])?;
    let mut binary = own.to_owned();
    if arch.is_foreign() {
        arch.cargo(&[])?.args(["build", "--release"]).run()?;
        binary = arch.target().join(arch.triple()).join("release/forefetch");
    }
    let scratch = Scratch::new()?;
    let tree = scratch.join("tree");
    let install = |from: &Path, to: &str, mode| {
        let mut command = Command::new("install");
        command.args(["-D", "--mode", mode]).arg(from);
        command.arg(tree.join(to)).run()
    };
    install(&binary, "usr/bin/forefetch", "755")?;
    install(&launcher::build_for(arch)?, "usr/bin/forefetch-exec", "755")?;
    for folder in ["usr/share/forefetch/packs", "etc/forefetch/packs"] {
        fs::create_dir_all(tree.join(folder))?;
    }
    for (from, to, mode) in FILES {
        install(&project::root().join(from), to, mode)?;
    }
    let share = tree.join("usr/share");
    Command::new(own).arg("manual").arg(&share).run()?;
    Command::new("gzip")
        .args(["--best", "--no-name", "--recursive"])
        .arg(share.join("man"))
        .run()?;

    let architecture = arch.name();
    let size = Command::new("du").arg("-sk").arg(&tree).read()?;
    let control = format!(
        "{}Version: {VERSION}\nArchitecture: {architecture}\nDepends: {}\nInstalled-Size: {}\n",
        fs::read_to_string(project::root().join("packaging/debian/control"))?,
        libraries(own, &scratch)?,
        size.split_whitespace().next().unwrap_or("0"),
    );
    fs::write(tree.join("DEBIAN/control"), control)?;
    // Whatever the builder's umask is.
    let mut chmod = Command::new("chmod");
    chmod.args(["-R", "u+w,go-w,a+rX,g-s"]).arg(&tree).run()?;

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
