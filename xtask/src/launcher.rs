//! `cargo xtask launcher`: `forefetch-exec` as a small static program.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use crate::project;
use crate::shell::{self, Run};

const MAX_BYTES: u64 = 2 << 20;
/// Relocating a position-independent program would touch more of its pages before it starts.
const FLAGS: &str = "-C target-feature=+crt-static -C relocation-model=static";

/// Build the static `forefetch-exec`, and print its path
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    println!("{}", build()?.display());
    Ok(())
}

/// Builds it for this machine's architecture.
pub fn build() -> Result<PathBuf> {
    if let Some(built) = project::named_by(project::LAUNCHER)? {
        return Ok(built);
    }
    shell::install(&["libc6-dev"])?;
    // With a target named, the flags leave out the macros, which cannot be static.
    let target = format!("{}-unknown-linux-gnu", std::env::consts::ARCH);
    project::cargo()
        .args([
            "rustc",
            "--profile",
            "launcher",
            "--package",
            "forefetch-exec",
        ])
        .args(["--bin", "forefetch-exec", "--target", &target])
        .args(["--", "-Clink-arg=-Wl,--wrap=__libc_start_main"])
        .env("RUSTFLAGS", FLAGS)
        .env_remove("CARGO_ENCODED_RUSTFLAGS")
        .run()?;
    let program = project::target()
        .join(target)
        .join("launcher/forefetch-exec");
    let bytes = program.metadata()?.len();
    ensure!(
        bytes <= MAX_BYTES,
        "{} has grown to {bytes} bytes",
        program.display()
    );
    Ok(program)
}
