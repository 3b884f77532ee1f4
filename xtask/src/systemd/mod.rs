//! `cargo xtask systemd`: the package's whole life, in QEMU.

use anyhow::Result;

use crate::guard::Scratch;
use crate::guest::Guest;
use crate::{deb, launcher, project};

const CHECKS: &str = include_str!("checks.sh");
const BOOTS: [&str; 3] = [
    include_str!("first_boot.sh"),
    include_str!("second_boot.sh"),
    include_str!("third_boot.sh"),
];

/// In QEMU: install the package, learn a program, reboot, prefetch for it, boot from a pack, remove and purge
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    let binary = project::as_root_with(Some(&launcher::build()?))?;
    let scratch = Scratch::new()?;
    let package = deb::build(&binary, scratch.path())?;
    let guest = Guest::new()?;
    for (script, number) in BOOTS.iter().zip(1..) {
        eprintln!("xtask: boot {number}");
        print!(
            "{}",
            guest.boot(&[CHECKS, script].concat(), &[&package], None)?
        );
    }
    Ok(())
}
