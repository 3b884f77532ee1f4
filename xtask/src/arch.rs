//! The architectures that forefetch runs on, and building for the one that this machine is not.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::archive::Archive;
use crate::project;
use crate::shell::{self, Run};

/// It comes with libraries for BPF and for other architectures, which rustup may be unable to fetch.
pub const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Arch {
    Amd64,
    Arm64,
}

impl Default for Arch {
    /// This machine's.
    fn default() -> Self {
        match cfg!(target_arch = "aarch64") {
            true => Self::Arm64,
            false => Self::Amd64,
        }
    }
}

impl Arch {
    /// As Debian names it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    /// As compilers and QEMU name it.
    pub fn processor(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    pub fn triple(self) -> String {
        format!("{}-unknown-linux-gnu", self.processor())
    }

    pub fn is_foreign(self) -> bool {
        self != Self::default()
    }

    /// Cargo's output folder. Another compiler in the usual one would rebuild all the macros.
    pub fn target(self) -> PathBuf {
        match self.is_foreign() {
            true => project::target().join(self.name()),
            false => project::target(),
        }
    }

    /// Cargo, set to build for this architecture. With `flags`, its output lies under the triple.
    pub fn cargo(self, flags: &[&str]) -> Result<Command> {
        let mut cargo = project::cargo();
        let mut flags: Vec<String> = flags.iter().map(|&flag| flag.into()).collect();
        if self.is_foreign() {
            let (processor, name) = (self.processor(), self.name());
            let compiler = format!("gcc-{}-linux-gnu", processor.replace('_', "-"));
            shell::install(&[&compiler, &format!("libc6-dev-{name}-cross")])?;
            flags.push(format!("-Clinker={processor}-linux-gnu-gcc"));
            if !self.has_own_library()? {
                flags.push(format!("--sysroot={}", self.debian_library()?.display()));
                cargo.env("RUSTC", DEBIAN_RUSTC);
            }
            cargo.env("CARGO_TARGET_DIR", self.target());
        }
        if !flags.is_empty() {
            // With a target named, the flags leave out the macros and build scripts.
            cargo.env("CARGO_BUILD_TARGET", self.triple());
            cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        }
        Ok(cargo)
    }

    /// The name and path of `forefetch` and of each test binary.
    pub fn test_binaries(self, tests: &[&str]) -> Result<Vec<(String, PathBuf)>> {
        let messages = (self.cargo(&[])?)
            .args(["test", "--workspace", "--no-run"])
            .arg("--message-format=json-render-diagnostics")
            .args(tests.iter().flat_map(|test| ["--test", test]))
            .read()?;
        let binary = |line: &str| {
            let message: serde_json::Value = serde_json::from_str(line).ok()?;
            let name = message["target"]["name"].as_str()?;
            let wanted = name == "forefetch" || tests.contains(&name);
            wanted.then_some((name.to_owned(), message["executable"].as_str()?.into()))
        };
        Ok(messages.lines().filter_map(binary).collect())
    }

    /// Whether the usual compiler has the standard library, as after `rustup target add`.
    fn has_own_library(self) -> Result<bool> {
        let mut rustc = Command::new("rustc");
        rustc.args(["--print", "target-libdir", "--target", &self.triple()]);
        Ok(PathBuf::from(rustc.read()?).exists())
    }

    /// The standard library for Debian's compiler. Unpacking it leaves dpkg's architectures alone.
    fn debian_library(self) -> Result<PathBuf> {
        shell::install(&["rustc-web"])?;
        let mut query = Command::new("dpkg-query");
        let version = (query.args(["--show", "--showformat=${Version}", "rustc-web"])).read()?;
        let package = format!("libstd-rust-web-dev={version}");
        let unpacked = Archive::new(self.name(), None).unpacked("rust", &[&package], |_| false)?;
        Ok(unpacked.join("usr"))
    }
}
