//! The checkout, its build products and the tasks' cached data.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::shell::{self, Run};

/// Names a `forefetch` binary to use in place of a fresh release build.
pub const BINARY: &str = "FOREFETCH_BIN";
/// The same for the static `forefetch-exec`.
pub const LAUNCHER: &str = "FOREFETCH_EXEC";
/// Names the folder for images, traces and results, in place of `target/data`.
const DATA: &str = "FOREFETCH_DATA";

/// The top of the checkout.
pub fn root() -> PathBuf {
    // Cargo also sets this when it runs us, which stays right after the checkout has moved.
    let xtask = env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    let mut root = PathBuf::from(xtask);
    root.pop();
    root
}

/// Cargo's output folder.
pub fn target() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The folder for what is slow to make and worth keeping between runs. It exists.
pub fn data() -> Result<PathBuf> {
    let folder = env::var_os(DATA).map_or_else(|| target().join("data"), PathBuf::from);
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder.canonicalize()?)
}

/// Cargo, at the top of the checkout.
pub fn cargo() -> Command {
    let mut command = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    command.current_dir(root());
    // These describe xtask itself. Build scripts that watch them would be run again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            command.env_remove(&name);
        }
    }
    command
}

/// The file that `variable` names, if it is set.
pub fn named_by(variable: &str) -> Result<Option<PathBuf>> {
    let resolve = |path: OsString| {
        let resolved = Path::new(&path).canonicalize();
        resolved.with_context(|| format!("cannot use {variable}={}", path.display()))
    };
    env::var_os(variable).map(resolve).transpose()
}

/// The optimised `forefetch` binary, built if need be, or the one that `FOREFETCH_BIN` names.
pub fn forefetch() -> Result<PathBuf> {
    if let Some(binary) = named_by(BINARY)? {
        return Ok(binary);
    }
    cargo().args(["build", "--release"]).run()?;
    Ok(target().join("release/forefetch"))
}

/// The same from the tests' build, for checks that time nothing.
pub fn debug_forefetch() -> Result<PathBuf> {
    if let Some(binary) = named_by(BINARY)? {
        return Ok(binary);
    }
    cargo().args(["build", "--bins", "--examples"]).run()?;
    Ok(target().join("debug/forefetch"))
}

/// For tasks that need root throughout: builds [`forefetch`] as the user, and returns it as root.
///
/// Call it first. Without root it starts the whole task again under sudo and does not return.
pub fn forefetch_as_root() -> Result<PathBuf> {
    as_root_with(None)
}

/// The same for a task that also needs the `launcher`, which has been built.
pub fn as_root_with(launcher: Option<&Path>) -> Result<PathBuf> {
    let binary = forefetch()?;
    if shell::is_root() {
        return Ok(binary);
    }
    eprintln!("xtask: the rest of this task needs root");
    let data = data()?;
    let status = shell::as_root("env")
        .arg(format!("{BINARY}={}", binary.display()))
        .args(launcher.map(|it| format!("{LAUNCHER}={}", it.display())))
        .arg(format!("{DATA}={}", data.display()))
        .arg(format!("CARGO_MANIFEST_DIR={}/xtask", root().display()))
        .arg(format!("CARGO_TARGET_DIR={}", target().display()))
        .arg(env::current_exe()?)
        .args(env::args_os().skip(1))
        .status()
        .context("cannot start sudo; run this task as root")?;
    // Or `cargo clean` would fail on root's files.
    shell::as_root("chown")
        .args(["--recursive", "--from=root", "--reference"])
        .args([&data, &data])
        .run()?;
    std::process::exit(status.code().unwrap_or(1))
}
