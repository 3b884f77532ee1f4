//! The image mounted writable, with one shell in it that starts every program.
//!
//! The shell is the first process of a PID namespace, so all that it has started ends with it.
//! Its programs are its own forks, as in a terminal, and no wrapper is timed or traced with them.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::disk::Disk;
use crate::guard::{Cgroup, Child, Mount};
use crate::shell::{Run, wait_until};
use crate::undo::Undo;

const PATIENCE: Duration = Duration::from_secs(300);
/// A throwaway disk needs no flushes. Access times and the zeroing of inode tables would make the
/// writes depend on the image's age.
const MOUNT_OPTIONS: &str = "barrier=0,noatime,noinit_itable";

pub struct Session {
    input: ChildStdin,
    /// `done STATUS` after a command, `ended NAME` after a job, and `window TITLE`.
    lines: Receiver<String>,
    _kill: Undo,
    _unshare: Child,
    _mounts: [Mount; 3],
    image: Mount,
}

impl Session {
    /// Mounts `disk` at `point` with nothing cached, and starts the shell in `group`.
    pub fn start(disk: &Disk, point: &Path, group: &Cgroup) -> Result<Self> {
        Command::new("blockdev")
            .arg("--flushbufs")
            .arg(disk.device())
            .run()?;
        let image = Mount::new(&["-t", "ext4", "-o", MOUNT_OPTIONS], disk.device(), point)?;
        let tmpfs = |folder| Mount::new(&["-t", "tmpfs"], "tmpfs", &point.join(folder));
        let mounts = [
            tmpfs("tmp")?,
            tmpfs("dev/shm")?,
            Mount::adopt(&point.join("proc")),
        ];
        // A mount namespace of its own would keep every other mount of the machine alive.
        let script = r#"mount -t proc proc "$1/proc" && exec chroot "$1" bash"#;
        let mut command = Command::new("unshare");
        command
            .args([
                "--pid",
                "--net",
                "--fork",
                "--kill-child",
                "sh",
                "-c",
                script,
                "sh",
            ])
            .arg(point)
            .env_clear()
            .env("PATH", "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin")
            .envs([("HOME", "/root"), ("LANG", "C.UTF-8"), ("DISPLAY", ":0")])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(fs::File::create(point.join("tmp/shell.log"))?);
        group.enter(&mut command)?;
        let mut unshare = Child::spawn(&mut command)?;
        // unshare holds SIGTERM back.
        let pid = Pid::from_child(&unshare.process);
        let kill = Undo::new(move || {
            let _ = kill_process(pid, Signal::KILL);
        });
        let output = unshare.process.stdout.take().context("no pipe")?;
        let (sender, lines) = mpsc::channel();
        std::thread::spawn(move || {
            let mut lines = BufReader::new(output).lines().map_while(Result::ok);
            lines.try_for_each(|line| sender.send(line))
        });
        let mut session = Self {
            input: unshare.process.stdin.take().context("no pipe")?,
            lines,
            _kill: kill,
            _unshare: unshare,
            _mounts: mounts,
            image,
        };
        // Job control gives each job a process group, by which it can be stopped.
        writeln!(session.input, "exec 3>&1; set -m; cd ~/work")?;
        session.run(":")?;
        Ok(session)
    }

    /// Where a path of the image, given without its first slash, is on this machine.
    pub fn path(&self, inside: &str) -> PathBuf {
        self.image.path().join(inside)
    }

    /// Runs `command` to its end, and fails if it does.
    pub fn run(&mut self, command: &str) -> Result<()> {
        let succeeded = self.succeeds(command)?;
        ensure!(succeeded, "`{command}` failed\n{}", self.log("command"));
        Ok(())
    }

    fn succeeds(&mut self, command: &str) -> Result<bool> {
        let line = format!("{{ {command}; }} </dev/null &>/tmp/command.log; echo done $?\n");
        self.input.write_all(line.as_bytes())?;
        let done = self.wait_for(|line| line.starts_with("done "));
        Ok(done.with_context(|| format!("`{command}` did not finish"))? == "done 0")
    }

    /// Starts `command` as the background job `job`. Until it is stopped, its end is an error.
    pub fn spawn(&mut self, job: &str, command: &str) -> Result<()> {
        let line = format!(
            "{{ {command}; echo ended {job} >&3; }} </dev/null &>/tmp/{job}.log & {job}=$!\n"
        );
        Ok(self.input.write_all(line.as_bytes())?)
    }

    /// Waits until a window is shown that has `title` in its title.
    pub fn wait_for_window(&mut self, title: &str) -> Result<()> {
        self.wait_for(|line| line.starts_with("window ") && line.contains(title))
            .map(drop)
            .with_context(|| format!("no window `{title}` was shown"))
    }

    /// Sends SIGTERM to the processes of `job`, and waits until they have ended.
    pub fn stop(&mut self, job: &str) -> Result<()> {
        self.run(&format!("kill -- -${job}"))?;
        let is_alive = format!("kill -0 -- -${job}");
        wait_until(&format!("the job `{job}` to end"), PATIENCE, || {
            Ok(!self.succeeds(&is_alive)?)
        })
    }

    fn wait_for(&self, is_wanted: impl Fn(&str) -> bool) -> Result<String> {
        let deadline = Instant::now() + PATIENCE;
        let mut others = Vec::new();
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let line = (self.lines.recv_timeout(left)).with_context(|| {
                format!("the shell said only {others:?}\n{}", self.log("shell"))
            })?;
            if let Some(job) = line.strip_prefix("ended ") {
                bail!("the job `{job}` ended early\n{}", self.log(job));
            }
            if is_wanted(&line) {
                return Ok(line);
            }
            others.push(line);
        }
    }

    fn log(&self, name: &str) -> String {
        let bytes = fs::read(self.path(&format!("tmp/{name}.log"))).unwrap_or_default();
        String::from_utf8_lossy(&bytes).trim().to_owned()
    }
}
