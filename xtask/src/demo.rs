//! `cargo xtask demo`: `forefetch measure` on a program that whoever runs this is sure to have.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::guard::Scratch;
use crate::project;
use crate::shell::{self, Run};

const SOURCE: &str = "fn main() {\n    println!(\"hello\");\n}\n";

/// Build forefetch, and measure what it does for a cold start of the Rust compiler
#[derive(Debug, clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> Result<()> {
    let forefetch = project::forefetch()?;
    // By its full path, since sudo resets PATH.
    let sysroot = Command::new("rustc").args(["--print", "sysroot"]).read()?;
    let rustc = Path::new(&sysroot).join("bin/rustc");
    let scratch = Scratch::new()?;
    std::fs::write(scratch.join("hello.rs"), SOURCE)?;
    eprintln!(
        "xtask: running `forefetch measure -- rustc hello.rs` as root, which the probe needs"
    );
    shell::as_root(forefetch)
        .args(["measure", "--"])
        .arg(rustc)
        .arg("hello.rs")
        .current_dir(scratch.path())
        .run()
}
