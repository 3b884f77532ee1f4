//! A folder with a program in it, tables about that program, and an agent that watches the folder.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use engine::Pages;
use engine::table::{Action, Builder, Episode, Micros, Start, Step, Table, Variant, Version};
use serde_json::Value;
use tempfile::TempDir;

use crate::common::{
    self, Mount, Running, forefetch, json, resident_pages, succeeds, wait_for, wait_until,
};

pub const MIB: usize = 1 << 20;

pub struct Rig {
    folder: TempDir,
    /// Apart, since a socket's path must be short and within every user's reach.
    sockets: TempDir,
}

/// A shell that has started, and waits for a line before it runs its script.
pub struct Launch(Child);

impl Rig {
    pub fn new() -> Self {
        let rig = Self {
            folder: common::scratch(),
            sockets: TempDir::with_prefix_in("agent-", "/tmp").unwrap(),
        };
        succeeds(Command::new("chmod").arg("755").arg(rig.sockets.path()));
        // A copy made by this process could still be open in another test's child: "text file busy".
        succeeds(
            Command::new("cp")
                .arg("-L")
                .arg("/bin/sh")
                .arg(rig.program()),
        );
        rig
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn program(&self) -> PathBuf {
        self.path("sh")
    }

    pub fn socket(&self) -> PathBuf {
        self.sockets.path().join("socket")
    }

    pub fn cold_file(&self, name: &str, bytes: usize) -> PathBuf {
        common::write_cold_file(&self.path(name), bytes);
        self.path(name)
    }

    /// Saves a table by which the program reads all of each file, as it is now.
    pub fn table(&self, name: &str, files: &[&Path]) -> PathBuf {
        self.save(name, &self.learn(files, 1.0))
    }

    pub fn learn(&self, files: &[&Path], probability: f32) -> Table {
        let mut builder = Builder::default();
        let triggers = vec![builder.file(&self.program().as_path().into(), None)];
        let mut step = |path: &&Path| {
            let found = path.metadata().unwrap();
            let version = Version {
                size: found.len(),
                mtime_ns: Some(found.mtime() * 1_000_000_000 + found.mtime_nsec()),
            };
            Step {
                file: builder.file(&(*path).into(), Some(version)),
                action: Action::Read([Pages::covering(0, found.len())].into()),
                probability,
                due: Micros(0),
            }
        };
        let variant = Variant {
            weight: 3.0,
            seen_ns: 0,
            steps: files.iter().map(&mut step).collect(),
            followers: vec![],
        };
        builder.table.episodes.push(Episode {
            start: Start::Launch,
            triggers,
            variants: vec![variant],
        });
        builder.table
    }

    pub fn save(&self, name: &str, table: &Table) -> PathBuf {
        store::table::save(&table, &self.path(name)).unwrap();
        self.path(name)
    }

    /// `forefetch SUBCOMMAND --socket ...`
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = forefetch();
        command.arg(subcommand).arg("--socket").arg(self.socket());
        command
    }

    pub fn agent_command(&self, table: &Path) -> Command {
        let mut command = self.command("agent");
        command
            .arg("--under")
            .arg(self.folder.path())
            .arg("--table")
            .arg(table);
        command
            .args(["--on-battery", "full", "--profiles"])
            .arg(self.path("profiles"));
        command
    }

    pub fn agent(&self, table: &Path) -> Running {
        start_agent(&mut self.agent_command(table))
    }

    pub fn status(&self) -> Value {
        json(&mut self.command("status"))
    }

    pub fn figure(&self, key: &str) -> u64 {
        self.status()[key].as_u64().unwrap()
    }

    /// Waits until the agent has seen so many triggers and has done all that it will about them.
    #[track_caller]
    pub fn settled(&self, triggers: u64) -> Value {
        let is_settled =
            |status: &Value| status["triggers"].as_u64() >= Some(triggers) && status["queued"] == 0;
        wait_for("the agent to settle", || {
            Some(self.status()).filter(is_settled)
        })
    }

    pub fn launch(&self, script: &str) -> Launch {
        let mut command = Command::new(self.program());
        command
            .arg("-c")
            .arg(format!("read go; {script}"))
            .current_dir(self.folder.path());
        Launch(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::null())
                .spawn()
                .unwrap(),
        )
    }
}

pub fn start_agent(command: &mut Command) -> Running {
    let mut agent = Running::start(command);
    agent.wait_for_log("listening on");
    agent
}

impl Launch {
    /// Lets it past its next `read`.
    pub fn go(&mut self) {
        self.0.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    }

    #[track_caller]
    pub fn finish(mut self) {
        self.go();
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Launch {
    fn drop(&mut self) {
        let _already_ended = self.0.kill();
        let _any_status = self.0.wait();
    }
}

/// Empties the cache of a [`Mount::image`], which nobody may be using.
#[track_caller]
pub fn remount(disk: &Mount) {
    succeeds(Command::new("umount").arg(disk.path()));
    let image = disk.path().with_added_extension("img");
    succeeds(
        Command::new("mount")
            .args(["-o", "loop"])
            .arg(image)
            .arg(disk.path()),
    );
}

pub fn cached_bytes(path: &Path) -> usize {
    resident_pages(path)
        .into_iter()
        .filter(|&page| page)
        .count()
        * rustix::param::page_size()
}

#[track_caller]
pub fn wait_until_cached(path: &Path) {
    wait_until("the file to be prefetched", || {
        !resident_pages(path).contains(&false)
    });
}
