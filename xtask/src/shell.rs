//! Running other programs, as the user or as root.

use std::ffi::OsStr;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};

pub use crate::poll::wait_until;
use crate::undo::Undo;

/// Runs a command to its end. Failure is an error that quotes the command.
pub trait Run {
    /// Leaves its output on ours.
    fn run(&mut self) -> Result<()>;

    /// Returns its trimmed standard output. Standard error is shown only on failure.
    fn read(&mut self) -> Result<String>;

    /// Discards its standard output and returns the wall time in seconds.
    fn time(&mut self) -> Result<f64>;
}

impl Run for Command {
    fn run(&mut self) -> Result<()> {
        finish(self).map(drop)
    }

    fn read(&mut self) -> Result<String> {
        finish(self.stdout(Stdio::piped()).stderr(Stdio::piped()))
    }

    fn time(&mut self) -> Result<f64> {
        let start = Instant::now();
        finish(self.stdout(Stdio::null()).stderr(Stdio::piped()))?;
        Ok(start.elapsed().as_secs_f64())
    }
}

fn finish(command: &mut Command) -> Result<String> {
    let child = command
        .spawn()
        .with_context(|| format!("cannot start {}", command.get_program().display()))?;
    let on_signal = Undo::ending(&child);
    let output = child.wait_with_output()?;
    on_signal.cancel();
    ensure!(
        output.status.success(),
        "`{}` failed ({})\n{}",
        quote(command),
        output.status,
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// The command as one line, for messages.
pub fn quote(command: &Command) -> String {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let words: Vec<_> = words.map(OsStr::to_string_lossy).collect();
    words.join(" ")
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A command that runs as root, through sudo if need be.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut command = Command::new("sudo");
    command.arg(program);
    command
}

/// Installs those of the Debian `packages` that are missing, and says so.
pub fn install(packages: &[&str]) -> Result<()> {
    let is_installed = |package: &str| {
        Command::new("dpkg-query")
            .args(["--show", "--showformat=${db:Status-Status}\n", package])
            .read()
            .is_ok_and(|states| states.lines().any(|state| state == "installed"))
    };
    let mut missing = packages.to_vec();
    missing.retain(|package| !is_installed(package));
    if missing.is_empty() {
        return Ok(());
    }
    let names = missing.join(" ");
    if Command::new("apt-get").arg("--version").read().is_err() {
        eprintln!("xtask: no apt here; assuming the equivalents of Debian's {names}");
        return Ok(());
    }
    eprintln!("xtask: installing Debian packages, as root: {names}");
    update_package_lists();
    let install = |packages: &[&str]| {
        let mut command = apt_get();
        command.args(["install", "--yes", "--no-install-recommends"]);
        command.args(packages).read().map(drop)
    };
    install(&missing)?;
    // apt may have removed one of the others, if that came from backports.
    match packages.iter().all(|package| is_installed(package)) {
        true => Ok(()),
        false => install(packages),
    }
}

/// One unreachable repository fails the update, yet the others may hold all that we need.
pub fn update_package_lists() {
    if let Err(error) = apt_get().arg("update").read() {
        eprintln!("xtask: going on although {error:#}");
    }
}

fn apt_get() -> Command {
    let mut command = as_root("env");
    command.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]);
    command.args(["-o", "DPkg::Lock::Timeout=300", "-o", "Acquire::Retries=3"]);
    command
}
