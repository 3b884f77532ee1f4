//! `cargo xtask launcher`: `forefetch-exec` as a small static program.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::arch::Arch;
use crate::project;
use crate::shell::{self, Run};

const MAX_BYTES: u64 = 3 << 20;
/// Relocating a position-independent program would touch more of its pages before it starts.
const FLAGS: [&str; 2] = ["-Ctarget-feature=+crt-static", "-Crelocation-model=static"];

/// Build the static `forefetch-exec`, and print its path
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    println!("{}", build()?.display());
    Ok(())
}

/// Builds it for this machine's architecture.
pub fn build() -> Result<PathBuf> {
    build_for(Arch::default())
}

pub fn build_for(arch: Arch) -> Result<PathBuf> {
    if let Some(built) = project::named_by(project::LAUNCHER)?.filter(|_| !arch.is_foreign()) {
        return Ok(built);
    }
    shell::install(&["libc6-dev"])?;
    (arch.cargo(&FLAGS)?)
        .args(["rustc", "--profile", "launcher"])
        .args(["--package", "forefetch-exec", "--example", "standalone"])
        .args(["--", "-Clink-arg=-Wl,--wrap=__libc_start_main"])
        .run()?;
    let folder = arch.target().join(arch.triple()).join("launcher");
    let program = folder.join("forefetch-exec");
    // The old one may be running.
    let _first_build = std::fs::remove_file(&program);
    let bytes = std::fs::copy(folder.join("examples/standalone"), &program)?;
    ensure!(
        bytes <= MAX_BYTES,
        "{} has grown to {bytes} bytes",
        program.display()
    );
    Ok(program)
}
