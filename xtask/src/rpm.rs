//! The RPM package, from the files in `packaging/`.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::guard::Scratch;
use crate::payload::{self, Payload, VERSION};
use crate::project;
use crate::shell::{self, Run};

pub fn pack(payload: &Payload, folder: &Path) -> Result<PathBuf> {
    shell::install(&["rpm"])?;
    let scratch = Scratch::new()?;
    let tree = scratch.join("tree");
    payload.install(&tree)?;
    let unit = tree.join("usr/lib/systemd/system/forefetch.service");
    payload::install("packaging/forefetch.service", &unit, "644")?;
    payload::normalize(&tree)?;
    let name = format!("forefetch-{VERSION}-1.{}.rpm", payload.arch.processor());
    let macros = [
        format!("payload {}", tree.display()),
        format!("forefetch_version {VERSION}"),
        format!("_topdir {}", scratch.join("build").display()),
        format!("_dbpath {}", scratch.join("database").display()),
        format!("_rpmdir {}", folder.display()),
        format!("_rpmfilename {name}"),
    ];
    Command::new("rpmbuild")
        .args([
            "-bb",
            "--target",
            &format!("{}-linux", payload.arch.processor()),
        ])
        .args(macros.iter().flat_map(|it| ["--define", it]))
        .arg(project::root().join("packaging/rpm/forefetch.spec"))
        .read()?;
    Ok(folder.join(name))
}
