//! Running the binary, and other programs.

use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Output};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::{wait_for, wait_until};

/// The binary under test.
pub fn binary() -> PathBuf {
    std::env::var_os("FOREFETCH_BIN").map_or(env!("CARGO_BIN_EXE_forefetch").into(), PathBuf::from)
}

/// The binary as a command. The tests may run under sudo, which must not change what it does.
pub fn forefetch() -> Command {
    let mut command = Command::new(binary());
    for name in ["SUDO_UID", "SUDO_GID", "SUDO_USER", "NOTIFY_SOCKET"] {
        command.env_remove(name);
    }
    command
}

#[track_caller]
fn output(command: &mut Command) -> (Output, String) {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    (output, stderr)
}

/// Runs `command`, expects success, and returns its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let (output, stderr) = output(command);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stderr}",
        output.status
    );
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Runs `command`, expects a failure that is explained in one line, and returns that line.
#[track_caller]
pub fn fails(command: &mut Command) -> String {
    let (output, stderr) = output(command);
    let refused = output.status.code().is_some_and(|code| code != 0);
    assert!(
        refused && stderr.lines().count() == 1,
        "{command:?}: {}\n{stderr}",
        output.status
    );
    stderr
}

/// Runs `command` with `--json` added, and parses its report.
#[track_caller]
pub fn json(command: &mut Command) -> serde_json::Value {
    serde_json::from_str(&succeeds(command.arg("--json"))).unwrap()
}

/// A program in the background. It is killed when dropped, and a failing test shows its log.
pub struct Running {
    pub child: Child,
    log: NamedTempFile,
}

impl Running {
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let child = command.stderr(log.reopen().unwrap()).spawn().unwrap();
        Self { child, log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// What it has written to standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// Waits for `text` on standard error, and fails at once if the program ends without it.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        wait_until(text, || {
            let ended = self.child.try_wait().unwrap();
            let found = self.log().contains(text);
            assert!(found || ended.is_none(), "it ended without saying `{text}`");
            found
        });
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been reaped, its id may be another process's.
        assert!(self.child.try_wait().unwrap().is_none(), "it has ended");
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for("the program to end", || self.child.try_wait().unwrap())
    }

    /// Sends SIGTERM and expects a clean end.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait();
        assert!(status.success(), "{status}");
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        let _already_ended = self.child.kill();
        let _any_status = self.child.wait();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("--- log of process {} ---\n{}", self.pid(), self.log());
        }
    }
}
