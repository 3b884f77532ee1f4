//! `cargo xtask probe`: rebuilds the committed eBPF object, or lints its sources.
//!
//! The digest of the sources is appended to the object, where loaders ignore it, so that a test
//! can tell when the object is out of date.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

use crate::arch::DEBIAN_RUSTC;
use crate::project;
use crate::shell::{self, Run};

const TARGET: &str = "bpfel-unknown-none";
const PACKAGE: [&str; 4] = ["--package", "forefetch-probe", "--features", "program"];
/// Debian's compiler comes with a `core` for BPF, which rustup's do not.
const DEBIAN_RUST: [&str; 2] = ["rustc-web", "libstd-rust-web-dev-bpf"];
const DEBIAN_LLVM: [&str; 3] = ["llvm-22", "llvm-22-dev", "libpolly-22-dev"];
const LLVM: &str = "/usr/lib/llvm-22";

/// Rebuild probe-ebpf/probe.o, installing the compiler and linker if they are missing
#[derive(Debug, Default, clap::Args)]
pub struct Args {
    /// Run clippy on the probe's programs instead, which needs no special compiler
    #[arg(long)]
    pub lint: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.lint { lint() } else { build() }
}

fn object() -> PathBuf {
    project::root().join("probe-ebpf/probe.o")
}

/// The programs are ordinary Rust, so they can be checked as if for this machine.
fn lint() -> Result<()> {
    project::cargo()
        .args([
            "clippy",
            "--locked",
            "--config",
            "profile.dev.panic='abort'",
        ])
        .args(PACKAGE)
        .arg("--target-dir")
        .arg(project::target().join("probe"))
        .args(["--", "--deny", "warnings"])
        .run()
}

fn build() -> Result<()> {
    install_linker()?;
    let folder = project::target().join("probe");
    compiler()?
        .args(["--release", "--locked", "--target", TARGET])
        .args(["--config", "profile.release.strip=false"])
        // Cargo's defaults. The workspace lowers them to save build time, which here is no concern.
        .args(["--config", "profile.release.opt-level=3"])
        .args(["--config", "profile.release.codegen-units=16"])
        .args(PACKAGE)
        .arg("--target-dir")
        .arg(&folder)
        .env("CARGO_ENCODED_RUSTFLAGS", rustflags()?.join("\x1f"))
        .run()?;
    let built = folder.join(TARGET).join("release/probe");
    let stripped = folder.join("probe.o");
    // The kernel needs the BTF, and not the DWARF that it was made from.
    let objcopy = Path::new(LLVM).join("bin/llvm-objcopy");
    Command::new(if objcopy.exists() {
        objcopy
    } else {
        "llvm-objcopy".into()
    })
    .arg("--strip-debug")
    .args([&built, &stripped])
    .run()?;
    let bytes = [fs::read(stripped)?, stamp(&sources()?)].concat();
    // Rewriting the same bytes would rebuild everything that embeds them.
    if fs::read(object()).ok().as_ref() != Some(&bytes) {
        fs::write(object(), &bytes).context("cannot write probe-ebpf/probe.o")?;
    }
    eprintln!("xtask: probe-ebpf/probe.o has {} bytes", bytes.len());
    Ok(())
}

fn install_linker() -> Result<()> {
    if Command::new("bpf-linker").arg("--version").read().is_ok() {
        return Ok(());
    }
    shell::install(&DEBIAN_LLVM)?;
    eprintln!("xtask: installing bpf-linker with cargo");
    project::cargo()
        .args(["install", "bpf-linker@0.13.0", "--locked"])
        .args(["--no-default-features", "--features", "llvm-22"])
        .env("LLVM_PREFIX", LLVM)
        .run()
}

/// `cargo build` with a compiler that has, or can build, `core` for BPF.
fn compiler() -> Result<Command> {
    let components = Command::new("rustup")
        .args(["component", "list", "--installed", "--toolchain", "nightly"])
        .read();
    if components.is_ok_and(|list| list.lines().any(|name| name == "rust-src")) {
        let mut cargo = Command::new("rustup");
        cargo.args(["run", "nightly", "cargo", "build", "-Zbuild-std=core"]);
        cargo.current_dir(project::root()).env_remove("RUSTC");
        return Ok(cargo);
    }
    shell::install(&DEBIAN_RUST)?;
    let mut cargo = project::cargo();
    cargo.arg("build");
    cargo.env("RUSTC", DEBIAN_RUSTC).env("RUSTC_BOOTSTRAP", "1");
    Ok(cargo)
}

fn rustflags() -> Result<Vec<String>> {
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo_home = cargo_home.or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = cargo_home.context("no home folder")?.join("registry/src");
    // The object names its source files, and must not say where they lay on this machine.
    let mut hidden = vec![project::root()];
    let registries = fs::read_dir(registries).into_iter().flatten().flatten();
    hidden.extend(registries.map(|registry| registry.path()));
    let remap = |folder: &PathBuf| format!("--remap-path-prefix={}=.", folder.display());
    let flags = [
        "--cfg=bpf_target_arch=\"x86_64\"",
        "-Cdebuginfo=2",
        "-Clink-arg=--btf",
    ];
    let flags = flags.map(String::from).into_iter();
    Ok(flags.chain(hidden.iter().map(remap)).collect())
}

/// The name and contents of each source file, in order.
fn sources() -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let top = project::root().join("probe-ebpf");
    let mut sources = Vec::new();
    let mut pending = vec![top.join("Cargo.toml"), top.join("src")];
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            for entry in fs::read_dir(&path)? {
                pending.push(entry?.path());
            }
        } else if path
            .extension()
            .is_some_and(|it| it == "rs" || it == "toml")
        {
            sources.push((path.strip_prefix(&top)?.to_owned(), fs::read(&path)?));
        }
    }
    sources.sort();
    Ok(sources)
}

fn stamp(sources: &[(PathBuf, Vec<u8>)]) -> Vec<u8> {
    let mut digest = Sha256::new();
    for (name, contents) in sources {
        digest.update(format!("{} {}\n", name.display(), contents.len()));
        digest.update(contents);
    }
    format!("\nsources sha256 {:x}\n", digest.finalize()).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_object_is_as_new_as_its_sources() {
        let object = fs::read(object()).unwrap();
        let mut sources = sources().unwrap();
        assert!(
            object.ends_with(&stamp(&sources)),
            "probe-ebpf/probe.o is out of date; run `cargo xtask probe`"
        );
        sources.last_mut().unwrap().1.push(b'\n');
        assert!(!object.ends_with(&stamp(&sources)));
    }
}
