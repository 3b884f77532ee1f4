//! `cargo xtask dist`: all that a release consists of.

use std::fs;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use crate::arch::Arch;
use crate::payload::{self, Payload, VERSION};
use crate::shell::Run;
use crate::{container, deb, notices, project, rpm, wheel};

/// Build the packages, launchers, wheels and images of a release, and print their folder
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Build only for this architecture [default: all]
    #[arg(long, value_enum)]
    arch: Option<Arch>,
}

pub fn run(args: Args) -> Result<()> {
    let (own, folder) = (project::forefetch()?, project::target().join("dist"));
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir_all(&folder)?;
    let is_chosen = |arch: &&Arch| args.arch.is_none_or(|it| it == **arch);
    for &arch in Arch::value_variants().iter().filter(is_chosen) {
        let payload = Payload::build(arch, &own)?;
        deb::pack(&payload, &folder)?;
        rpm::pack(&payload, &folder)?;
        container::pack(&payload, &folder)?;
        wheel::pack(&payload.launcher, arch, &folder)?;
        let name = format!("forefetch-exec-{VERSION}-{}", arch.processor());
        payload::install(&payload.launcher, &folder.join(&name), "755")?;
        fs::write(
            folder.join(format!("{name}.{}", notices::FILE)),
            notices::of_launcher(arch)?,
        )?;
    }
    for file in ["LICENSE-MIT", "LICENSE-APACHE"] {
        payload::install(file, &folder.join(file), "644")?;
    }
    payload::install(
        "packaging/kubernetes/daemonset.yaml",
        &folder.join("daemonset.yaml"),
        "644",
    )?;

    let names = fs::read_dir(&folder)?.map(|it| Ok(it?.file_name()));
    let mut names = names.collect::<Result<Vec<_>>>()?;
    names.sort();
    let sums = Command::new("sha256sum")
        .args(names)
        .current_dir(&folder)
        .read()?;
    fs::write(folder.join("SHA256SUMS"), sums + "\n")?;
    println!("{}", folder.display());
    Ok(())
}
