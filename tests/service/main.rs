//! `forefetch run` and `forefetch forget` against the real kernel.

#[path = "../common/mod.rs"]
mod common;
mod disposable;
mod forgetting;
mod learning;
mod settings;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use common::{Cgroup, Running, evict, forefetch, resident_pages, scratch, succeeds, wait_until};
use tempfile::TempDir;

/// A program, the file that it reads, and a service that watches only that program.
struct Machine {
    cgroup: Cgroup,
    folder: TempDir,
    /// Apart from the rest, since a socket's path must be short.
    sockets: TempDir,
}

impl Machine {
    fn new() -> Self {
        let machine = Self {
            cgroup: Cgroup::new(),
            folder: scratch(),
            sockets: tempfile::tempdir().unwrap(),
        };
        // It reads its data only once its input has ended, so a test can look first.
        let script = "#!/bin/sh\nread line\ncksum \"$0.data\" \"$0.more\"\n";
        fs::write(machine.path("source"), script).unwrap();
        // A file that this process had open for writing could be busy in another test's fork.
        succeeds(
            Command::new("cp")
                .arg(machine.path("source"))
                .arg(machine.path("program")),
        );
        fs::set_permissions(machine.path("program"), fs::Permissions::from_mode(0o755)).unwrap();
        common::write_cold_file(&machine.data(), 1 << 20);
        common::write_cold_file(&machine.path("program.more"), 1 << 16);
        machine.configure("");
        machine
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn data(&self) -> PathBuf {
        self.path("program.data")
    }

    fn configure(&self, text: &str) {
        fs::write(self.path("config.toml"), text).unwrap();
    }

    fn client(&self, subcommand: &str) -> Command {
        let mut command = forefetch();
        command
            .arg(subcommand)
            .arg("--socket")
            .arg(self.sockets.path().join("agent.sock"));
        command
    }

    fn run_everywhere(&self) -> Command {
        let mut command = self.client("run");
        command.current_dir(self.folder.path());
        command.args(["-v", "--state-dir", "state", "--config", "config.toml"]);
        command
    }

    fn run(&self) -> Command {
        let mut command = self.run_everywhere();
        command.arg("--cgroup").arg(self.cgroup.path());
        command
    }

    fn start(&self) -> Running {
        let mut service = Running::start(&mut self.run());
        service.wait_for_log("ready");
        service
    }

    fn has_saved(&self, file: &Path) -> bool {
        let table = store::table::load(&self.path("state/table")).unwrap_or_default();
        table.files.iter().any(|known| known.path.as_path() == file)
    }

    fn has_recorded(&self, file: &Path) -> bool {
        let events = common::read_trace(&self.path("state/trace"));
        events.iter().any(|event| event.path.as_path() == file)
    }

    fn launch(&self) {
        succeeds(&mut self.cgroup.command(self.path("program")));
    }

    /// Launches the program once, and waits until the service has learned from that.
    fn teach(&self) {
        self.launch();
        wait_until("a table", || self.has_saved(&self.data()));
    }

    /// Launches the program cold, and expects its data in memory before it may read any.
    fn expect_prefetch(&self) {
        evict(&self.data());
        let mut program = self.cgroup.command(self.path("program"));
        let mut program = Running::start(program.stdin(Stdio::piped()).stdout(Stdio::null()));
        wait_until("a prefetch", || {
            !resident_pages(&self.data()).contains(&false)
        });
        drop(program.child.stdin.take());
        assert!(program.wait().success());
    }
}
