//! A service that watches one program.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::common::{
    self, Cgroup, Running, evict, install, json, scratch, socket_folder, succeeds, wait_until,
    wait_until_loaded, with_socket,
};

/// A program, the file that it reads, and a service that watches only that program.
pub struct Setup {
    pub cgroup: Cgroup,
    pub folder: TempDir,
    pub sockets: TempDir,
}

impl Setup {
    pub fn new() -> Self {
        let setup = Self {
            cgroup: Cgroup::new(),
            folder: scratch(),
            sockets: socket_folder(),
        };
        // It reads its data only once its input has ended, so a test can look first.
        let script = "#!/bin/sh\nread line\ncksum \"$0.data\" \"$0.more\"\n";
        fs::write(setup.path("source"), script).unwrap();
        install(setup.path("source"), &setup.path("program"));
        common::write_cold_file(&setup.data(), 1 << 20);
        common::write_cold_file(&setup.path("program.more"), 1 << 16);
        setup.configure("");
        setup
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.sockets.path().join("agent.sock")
    }

    pub fn data(&self) -> PathBuf {
        self.path("program.data")
    }

    pub fn configure(&self, text: &str) {
        fs::write(self.path("config.toml"), text).unwrap();
    }

    pub fn client(&self, subcommand: &str) -> Command {
        with_socket(subcommand, &self.socket())
    }

    pub fn run_on_whole_machine(&self) -> Command {
        let mut command = self.client("run");
        command.current_dir(self.folder.path());
        command.args(["-v", "--state-dir", "state", "--config", "config.toml"]);
        command
    }

    pub fn run(&self) -> Command {
        let mut command = self.run_on_whole_machine();
        command.arg("--cgroup").arg(self.cgroup.path());
        command
    }

    pub fn start(&self) -> Running {
        Running::start_until(&mut self.run(), "ready")
    }

    pub fn has_saved(&self, file: &Path) -> bool {
        let table = store::table::load(&self.path("state/table")).unwrap_or_default();
        table.files.iter().any(|known| known.path.as_path() == file)
    }

    pub fn has_recorded(&self, file: &Path) -> bool {
        let events = common::read_trace(&self.path("state/trace"));
        events.iter().any(|event| event.path.as_path() == file)
    }

    pub fn launch(&self) {
        succeeds(&mut self.cgroup.command(self.path("program")));
    }

    /// Launches the program once, and waits until the service has learned from that.
    pub fn teach(&self) {
        // It would be over before the probe is attached.
        self.launch_after(|| {
            wait_until("the probe", || {
                json(&mut self.client("status"))["watching"] == true
            });
        });
        wait_until("a table", || self.has_saved(&self.data()));
    }

    /// Launches the program cold, and expects its data in memory before it may read any.
    pub fn expect_prefetch(&self) {
        evict(&self.data());
        self.launch_after(|| wait_until_loaded(&self.data()));
    }

    /// Starts the program, and lets it read only when `wait` has returned.
    pub fn launch_after(&self, wait: impl FnOnce()) {
        let mut program = self.cgroup.command(self.path("program"));
        let mut program = Running::start(program.stdin(Stdio::piped()).stdout(Stdio::null()));
        wait();
        drop(program.child.stdin.take());
        assert!(program.wait().success());
    }
}
