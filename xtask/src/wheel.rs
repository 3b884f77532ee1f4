//! `cargo xtask wheel`: the static launcher, as a package that `pip` installs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::arch::Arch;
use crate::guard::Scratch;
use crate::payload::VERSION;
use crate::shell::{self, Run};
use crate::{launcher, notices, project};

pub const PYTHON: &str = "/usr/bin/python3";

/// Build the wheel of `forefetch-exec`, try it in a new virtual environment, and print its path
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    let wheel = pack(
        &launcher::build()?,
        Arch::default(),
        &project::target().join("wheel"),
    )?;
    println!("{}", wheel.display());
    Ok(())
}

/// Makes the wheel of `program` in `folder`, and tries it if this machine can run it.
pub fn pack(program: &Path, arch: Arch, folder: &Path) -> Result<PathBuf> {
    shell::install(&["python3-venv", "python3-wheel"])?;
    let scratch = Scratch::new()?;
    let (name, tree) = (format!("forefetch_exec-{VERSION}"), scratch.join("tree"));
    let scripts = tree.join(format!("{name}.data/scripts"));
    let about = tree.join(format!("{name}.dist-info"));
    fs::create_dir_all(&scripts)?;
    fs::create_dir_all(&about)?;
    fs::copy(program, scripts.join("forefetch-exec"))?;
    for license in ["LICENSE-MIT", "LICENSE-APACHE"] {
        fs::copy(project::root().join(license), about.join(license))?;
    }
    fs::write(about.join(notices::FILE), notices::of_launcher(arch)?)?;
    let metadata = format!(
        "Metadata-Version: 2.1\nName: forefetch-exec\nVersion: {VERSION}\n\
         License: ({}) AND LGPL-2.1-or-later\n\
         Summary: Starts a command, and prefetches what it is going to read\n",
        env!("CARGO_PKG_LICENSE")
    );
    fs::write(about.join("METADATA"), metadata)?;
    // A static program runs with any C library.
    let platforms =
        ["manylinux2014", "musllinux_1_1"].map(|it| format!("{it}_{}", arch.processor()));
    let tags = platforms
        .each_ref()
        .map(|it| format!("Tag: py3-none-{it}\n"))
        .concat();
    let header = "Wheel-Version: 1.0\nGenerator: xtask\nRoot-Is-Purelib: false\n";
    fs::write(about.join("WHEEL"), [header, &tags].concat())?;

    fs::create_dir_all(folder)?;
    let mut pack = Command::new(PYTHON);
    pack.args(["-m", "wheel", "pack", "--dest-dir"])
        .args([folder, &tree])
        .read()?;
    let wheel = folder.join(format!("{name}-py3-none-{}.whl", platforms.join(".")));
    if !arch.is_foreign() {
        try_out(&wheel, &scratch)?;
    }
    Ok(wheel)
}

fn try_out(wheel: &Path, scratch: &Scratch) -> Result<()> {
    let venv = scratch.join("venv");
    Command::new(PYTHON)
        .args(["-m", "venv"])
        .arg(&venv)
        .read()?;
    let mut pip = Command::new(venv.join("bin/pip"));
    pip.args(["install", "--no-index"]).arg(wheel).read()?;
    let mut installed = Command::new(venv.join("bin/forefetch-exec"));
    installed
        .arg("--pack")
        .arg(project::root().join("store/fixtures/pack-v1.bin"));
    let said = installed.args(["--", "echo", "started"]).read()?;
    ensure!(
        said == "started",
        "the installed launcher did not start its command"
    );
    Ok(())
}
