//! Running the binary, and other programs.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::wait::{wait_for, wait_until};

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

/// `forefetch WORDS`, run in `folder`.
pub fn forefetch_in(folder: impl AsRef<Path>, words: &str) -> Command {
    let mut command = forefetch();
    command.current_dir(folder).args(words.split_whitespace());
    command
}

/// `forefetch SUBCOMMAND --socket SOCKET`
pub fn with_socket(subcommand: &str, socket: &Path) -> Command {
    let mut command = forefetch();
    command.args([subcommand, "--socket"]).arg(socket);
    command
}

/// Copies a program, and makes the copy executable.
///
/// A copy made by this process could still be open in another test's child: "text file busy".
#[track_caller]
pub fn install(program: impl AsRef<Path>, copy: &Path) {
    succeeds(Command::new("install").args([program.as_ref(), copy]));
}

/// Builds a C program. Linked statically, it reads no file that the test does not own.
#[track_caller]
pub fn compile(source: &str, program: &Path) {
    let file = program.with_extension("c");
    std::fs::write(&file, source).unwrap();
    succeeds(
        Command::new("cc")
            .args(["-static", "-o"])
            .args([program, &file]),
    );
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

    /// Starts it, and waits for `text` on standard error.
    #[track_caller]
    pub fn start_until(command: &mut Command, text: &str) -> Self {
        let mut running = Self::start(command);
        running.wait_for_log(text);
        running
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn children(&self) -> Vec<u32> {
        let processes = procfs::process::all_processes().unwrap().flatten();
        let children = processes
            .flat_map(|it| it.stat())
            .filter(|it| it.ppid as u32 == self.pid());
        children.map(|it| it.pid as u32).collect()
    }

    /// The folders in `/proc` of its threads and its children's. The agent's workers are children.
    pub fn tasks(&self) -> Vec<PathBuf> {
        let pids = self.children().into_iter().chain([self.pid()]);
        let lists = pids.flat_map(|pid| std::fs::read_dir(format!("/proc/{pid}/task")));
        lists.flatten().flatten().map(|task| task.path()).collect()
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
