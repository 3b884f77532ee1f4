//! `cargo xtask test`: all tests, with what they need.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::archive::Archive;
use crate::project;
use crate::shell::{self, Run};

#[rustfmt::skip]
const PACKAGES: &[&str] = &[
    // File systems that the probe and the agent are tried on.
    "mount", "e2fsprogs", "xfsprogs", "btrfs-progs", "fuse3",
    // A builder that is given the learned order.
    "squashfs-tools",
    // The one program of a container's image.
    "busybox-static",
    // Tracers and compressors whose output is imported.
    "strace", "fatrace", "gzip", "bzip2", "xz-utils", "zstd",
    // Programs that are recorded, and a terminal for `top`.
    "gcc", "libc6-dev", "make", "python3", "python3-venv", "util-linux", "bsdutils", "tmux",
];

/// Another reader of Parquet, which must understand our traces.
const PYTHON_PACKAGES: &[&str] = &["duckdb"];

/// Run all tests, after installing what they need
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Run only the tests whose names contain one of these
    filters: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    shell::install(PACKAGES)?;
    let environment = environment()?;
    let cargo_test = || {
        let mut cargo = project::cargo();
        cargo.args(["test", "--workspace", "--locked", "--no-fail-fast"]);
        cargo.envs(environment.clone());
        cargo
    };
    let mut failed = 0;
    for binary in binaries(&mut cargo_test())? {
        eprintln!("xtask: running {}", binary.file.display());
        let mut outcome = binary.run(Rights::Own, &environment, &args.filters)?;
        if !outcome.left.is_empty() {
            eprintln!("xtask: running {} of its tests as root", outcome.left.len());
            failed += usize::from(!outcome.passed);
            outcome = binary.run(Rights::Root, &environment, &exactly(&outcome.left))?;
        }
        failed += usize::from(!outcome.passed);
    }
    cargo_test()
        .args(["--doc", "--"])
        .args(&args.filters)
        .run()?;
    ensure!(failed == 0, "tests failed; see above");
    Ok(())
}

/// The interpreter of a virtual environment that has [`PYTHON_PACKAGES`].
fn python() -> Result<PathBuf> {
    let folder = project::target().join("python");
    let python = || Command::new(folder.join("bin/python3"));
    let import = format!("import {}", PYTHON_PACKAGES.join(", "));
    if python().args(["-c", &import]).read().is_err() {
        let names = PYTHON_PACKAGES.join(" ");
        eprintln!("xtask: installing {names} into {}", folder.display());
        let mut create = Command::new("python3");
        create.args(["-m", "venv", "--clear"]).arg(&folder).read()?;
        python()
            .args(["-m", "pip", "install", "--only-binary=:all:"])
            .args(PYTHON_PACKAGES)
            .read()?;
    }
    Ok(folder.join("bin/python3"))
}

/// A folder with image builders that read archives, which Debian 12's do not. They run on the
/// libraries of their own release.
fn builders() -> Result<PathBuf> {
    let (arch, packages) = (
        Arch::default(),
        ["e2fsprogs", "erofs-utils", "libarchive13t64"],
    );
    let is_library = |name: &str| name.starts_with("lib") || name == "zlib1g";
    let tree =
        Archive::new(arch.name(), Some("trixie")).unpacked("builders", &packages, is_library)?;
    let libraries = format!("{}/usr/lib/{}-linux-gnu", tree.display(), arch.processor());
    for (folder, name) in [("sbin", "mke2fs"), ("bin", "mkfs.erofs")] {
        let script = format!(
            "#!/bin/sh\nexec '{libraries}'/ld-linux-* --library-path '{libraries}' '{}/usr/{folder}/{name}' \"$@\"\n",
            tree.display()
        );
        fs::write(tree.join(name), script)?;
        fs::set_permissions(tree.join(name), PermissionsExt::from_mode(0o755))?;
    }
    Ok(tree)
}

/// It is an example, which `cargo test` builds only with a harness.
fn launcher() -> Result<PathBuf> {
    if let Some(built) = project::named_by(project::LAUNCHER)? {
        return Ok(built);
    }
    let mut cargo = project::cargo();
    cargo
        .args(["build", "--locked", "--example", "standalone"])
        .run()?;
    Ok(project::target().join("debug/examples/standalone"))
}

type Environment = [(&'static str, OsString); 4];

fn environment() -> Result<Environment> {
    let mut path = env::var_os("PATH").unwrap_or_default();
    // A user's own lacks `mkfs` and its like.
    path.push(":/usr/sbin:/sbin");
    Ok([
        ("PATH", path),
        ("FOREFETCH_PYTHON", python()?.into()),
        ("FOREFETCH_BUILDERS", builders()?.into()),
        (project::LAUNCHER, launcher()?.into()),
    ])
}

struct Binary {
    file: PathBuf,
    package: PathBuf,
}

#[derive(Clone, Copy, PartialEq)]
enum Rights {
    Own,
    Root,
}

#[derive(Default)]
struct Outcome {
    passed: bool,
    /// The tests that said they could not run without root.
    left: Vec<String>,
}

fn exactly(names: &[String]) -> Vec<String> {
    [&["--exact".to_owned()], names].concat()
}

/// Builds the test binaries.
fn binaries(cargo_test: &mut Command) -> Result<Vec<Binary>> {
    let messages = project::data()?.join("test-binaries.json");
    cargo_test
        .args(["--no-run", "--message-format=json-render-diagnostics"])
        .stdout(fs::File::create(&messages)?)
        .run()?;
    let binary = |line: &str| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["profile"]["test"].as_bool()?.then_some(())?;
        Some(Binary {
            file: message["executable"].as_str()?.into(),
            package: Path::new(message["manifest_path"].as_str()?)
                .parent()?
                .into(),
        })
    };
    let binaries: Vec<_> = fs::read_to_string(messages)?
        .lines()
        .filter_map(binary)
        .collect();
    ensure!(!binaries.is_empty(), "cargo built no tests");
    Ok(binaries)
}

impl Binary {
    fn run(&self, rights: Rights, environment: &Environment, args: &[String]) -> Result<Outcome> {
        let is_last_resort = rights == Rights::Root || shell::is_root();
        let mut command = match rights {
            Rights::Own => Command::new("env"),
            Rights::Root => shell::as_root("env"),
        };
        let ci = env::var("CI").ok().filter(|_| is_last_resort);
        let settings = environment.iter();
        let (output, writer) = std::io::pipe()?;
        command
            .args(settings.map(|(name, value)| format!("{name}={}", value.display())))
            .arg(format!("CARGO_MANIFEST_DIR={}", self.package.display()))
            .arg(format!("CI={}", ci.unwrap_or_default()))
            .arg(&self.file)
            .args(args)
            .current_dir(&self.package)
            .stdout(writer.try_clone()?)
            .stderr(writer);
        let mut child = (command.spawn()).context("cannot start sudo; run this task as root")?;
        // It holds the pipe open.
        drop(command);
        let mut outcome = Outcome::default();
        for line in BufReader::new(output).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).into_owned();
            match not_run(&line).filter(|_| !is_last_resort) {
                Some(name) => outcome.left.push(name.to_owned()),
                None => println!("{line}"),
            }
        }
        outcome.passed = child.wait()?.success();
        Ok(outcome)
    }
}

/// The test that `line` says was left out, in the words of `tests/common`.
fn not_run(line: &str) -> Option<&str> {
    let (_, rest) = line.split_once("NOT RUN: ")?;
    Some(rest.split_once(" needs ")?.0)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_test_that_was_left_out_is_recognised() {
        let line = "NOT RUN: socket::only_root_can_push needs root; use `cargo xtask test`";
        assert_eq!(super::not_run(line), Some("socket::only_root_can_push"));
        assert_eq!(super::not_run("a test needs root"), None);
    }
}
