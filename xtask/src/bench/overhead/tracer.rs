//! The tracers, each writing opens and reads to a file, and narrowed to the benchmark's programs.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::guard::Child;
use crate::shell::{Run, wait_until};

/// The timed programs run in this group, which is how bpftrace knows them.
pub const GROUP: u32 = 61_234;

/// Opens and reads with their latencies. Unlike forefetch it resolves no path and sees no fault.
const SCRIPT: &str = r#"
tracepoint:syscalls:sys_enter_openat /gid == GROUP/ { @name[tid] = args->filename; @start[tid] = nsecs; }
tracepoint:syscalls:sys_exit_openat /@start[tid]/ {
    printf("open %d %s %d %d %s\n", pid, comm, args->ret, nsecs - @start[tid], str(@name[tid]));
    delete(@name[tid]); delete(@start[tid]);
}
tracepoint:syscalls:sys_enter_read /gid == GROUP/ { @fd[tid] = args->fd; @start[tid] = nsecs; }
tracepoint:syscalls:sys_exit_read /@start[tid]/ {
    printf("read %d %d %d %d\n", pid, @fd[tid], args->ret, nsecs - @start[tid]);
    delete(@fd[tid]); delete(@start[tid]);
}
tracepoint:syscalls:sys_enter_execve /gid == GROUP/ { printf("exec %d %s\n", pid, str(args->filename)); }
"#;
/// bpftrace needs tracefs, which it gets in a mount namespace of its own.
const WITH_TRACEFS: &str = "mount -t tmpfs none /sys/kernel/debug && mkdir /sys/kernel/debug/tracing \
    && mount -t tracefs none /sys/kernel/debug/tracing && exec \"$@\"";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Tracer {
    Forefetch,
    /// forefetch while it records another command: what the tracepoints themselves cost
    Elsewhere,
    Fatrace,
    Bpftrace,
    Strace,
}

pub struct Setting<'a> {
    pub forefetch: &'a Path,
    /// Where the image is mounted.
    pub root: &'a Path,
    pub scratch: &'a Path,
}

/// A tracer in the background, if it works that way.
pub struct Running {
    tracer: Tracer,
    process: Option<Child>,
    output: PathBuf,
}

impl Tracer {
    fn is_ours(self) -> bool {
        matches!(self, Self::Forefetch | Self::Elsewhere)
    }

    /// What goes before the command.
    pub fn wrapper(self, setting: &Setting<'_>) -> Vec<String> {
        if self != Self::Strace {
            return Vec::new();
        }
        let calls = "--trace=%file,read,pread64,readv,preadv,getdents64";
        let output = format!("--output={}", setting.scratch.join("output").display());
        let words = ["strace", "-fqqyT", "-s0", "--seccomp-bpf", calls, &output];
        words.map(String::from).into()
    }

    /// Returns once it is tracing.
    pub fn start(self, setting: &Setting<'_>) -> Result<Running> {
        let (output, log) = (setting.scratch.join("output"), setting.scratch.join("log"));
        let mut running = Running {
            tracer: self,
            process: None,
            output,
        };
        let Some(mut command) = self.command(setting) else {
            return Ok(running);
        };
        command
            .stdout(File::create(&running.output)?)
            .stderr(File::create(&log)?);
        let process = running.process.insert(Child::spawn(&mut command)?);
        let said = || fs::read_to_string(&log).unwrap_or_default();
        wait_until("the tracer", Duration::from_secs(60), || {
            process.ensure_running("the tracer")?;
            if self.is_ours() {
                return Ok(said().contains("recording"));
            }
            Command::new("chroot")
                .arg(setting.root)
                .arg("true")
                .gid(GROUP)
                .run()?;
            Ok(fs::metadata(&running.output)?.len() > 1000)
        })
        .with_context(|| said().lines().last().unwrap_or("no message").to_owned())?;
        Ok(running)
    }

    fn command(self, setting: &Setting<'_>) -> Option<Command> {
        let mut command;
        match self {
            Self::Forefetch | Self::Elsewhere => {
                command = Command::new(setting.forefetch);
                command
                    .args(["record", "--json", "-o"])
                    .arg(setting.scratch.join("trace"));
                match self {
                    Self::Forefetch => command.arg("--under").arg(setting.root),
                    _ => command.args(["--", "sh", "-c", "echo recording >&2; exec sleep 1h"]),
                };
            }
            Self::Fatrace => {
                command = Command::new("fatrace");
                command
                    .args(["--current-mount", "--timestamp"])
                    .current_dir(setting.root);
            }
            Self::Bpftrace => {
                command = Command::new("unshare");
                command.args([
                    "--mount",
                    "sh",
                    "-c",
                    WITH_TRACEFS,
                    "sh",
                    "bpftrace",
                    "-B",
                    "full",
                    "-e",
                ]);
                command.arg(SCRIPT.replace("GROUP", &GROUP.to_string()));
            }
            Self::Strace => return None,
        }
        Some(command)
    }
}

impl Running {
    /// Stops it. A recording that was quick because it dropped events is an error.
    pub fn finish(self) -> Result<()> {
        self.process.map(Child::stop).transpose()?;
        let output = fs::read(&self.output)?;
        ensure!(!output.is_empty(), "the tracer wrote nothing");
        if self.tracer.is_ours() {
            let totals: serde_json::Value = serde_json::from_slice(&output)?;
            ensure!(
                totals["lost"] == 0 && totals["events"] != 0,
                "forefetch recorded {totals}"
            );
        }
        Ok(fs::remove_file(self.output)?)
    }
}
