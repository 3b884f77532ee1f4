//! A folder with a program in it, tables about that program, and an agent that watches the folder.

use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use engine::Pages;
use engine::table::{Action, Builder, Episode, Micros, Start, Step, Table, Variant, Version};
use forefetch_hint::Stream;
use rustix::fs::{Gid, Uid};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use serde_json::Value;
use tempfile::TempDir;

use crate::common::{self, Mount, Running, install, json, socket_folder, wait_for, with_socket};

pub struct Setup {
    folder: PathBuf,
    /// A file system of its own, where the scratch folder is beyond other users' reach.
    _disk: Option<Mount>,
    _scratch: TempDir,
    sockets: TempDir,
}

/// A shell that has started, and waits for a line before it runs its script.
pub struct Launch(Child);

impl Setup {
    pub fn new() -> Self {
        Self::on(|_| None)
    }

    pub fn for_all_users() -> Self {
        Self::on(|reachable| Some(Mount::image("ext4", 32, &reachable.join("disk"))))
    }

    fn on(disk: impl FnOnce(&Path) -> Option<Mount>) -> Self {
        let (scratch, sockets) = (common::scratch(), socket_folder());
        let disk = disk(sockets.path());
        let setup = Self {
            folder: disk.as_ref().map_or(scratch.path(), Mount::path).into(),
            _disk: disk,
            _scratch: scratch,
            sockets,
        };
        install("/bin/sh", &setup.program());
        setup
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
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

    /// Cold files of `bytes` each, named by number from 0.
    pub fn cold_files(&self, count: usize, bytes: usize) -> Vec<PathBuf> {
        (0..count)
            .map(|number| self.cold_file(&number.to_string(), bytes))
            .collect()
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
            user: 0,
            triggers,
            variants: vec![variant],
        });
        builder.table
    }

    pub fn save(&self, name: &str, table: &Table) -> PathBuf {
        store::table::save(table, &self.path(name)).unwrap();
        self.path(name)
    }

    /// `forefetch SUBCOMMAND --socket ...`
    pub fn command(&self, subcommand: &str) -> Command {
        with_socket(subcommand, &self.socket())
    }

    pub fn agent_command(&self, table: &Path) -> Command {
        let mut command = self.command("agent");
        command
            .arg("--under")
            .arg(&self.folder)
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

    pub fn untrained_agent(&self) -> Running {
        self.agent(&self.table("table", &[]))
    }

    pub fn hint_stream(&self) -> Stream {
        Stream::connect_to(self.socket()).unwrap()
    }

    pub fn status(&self) -> Value {
        json(&mut self.command("status"))
    }

    pub fn hint_counter(&self, key: &str) -> usize {
        self.status()["hints"][key].as_u64().unwrap() as usize
    }

    pub fn counter(&self, key: &str) -> u64 {
        self.status()[key].as_u64().unwrap()
    }

    /// Waits until the agent has seen so many triggers and has done all that it will about them.
    #[track_caller]
    pub fn status_when_idle(&self, triggers: u64) -> Value {
        let is_idle =
            |status: &Value| status["triggers"].as_u64() >= Some(triggers) && status["queued"] == 0;
        wait_for("the agent to be idle", || {
            Some(self.status()).filter(is_idle)
        })
    }

    pub fn launch(&self, script: &str) -> Launch {
        self.start(Command::new(self.program()), script)
    }

    /// Its group has the same number as `user`.
    pub fn launch_as(&self, user: u32, groups: &[u32]) -> Launch {
        let groups: Vec<Gid> = groups.iter().map(|&it| Gid::from_raw(it)).collect();
        let (uid, gid) = (Uid::from_raw(user), Gid::from_raw(user));
        let change_user = move || {
            set_thread_groups(&groups)?;
            set_thread_res_gid(gid, gid, gid)?;
            Ok(set_thread_res_uid(uid, uid, uid)?)
        };
        let mut command = Command::new(self.program());
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(change_user) };
        self.start(command, "")
    }

    pub fn start(&self, mut command: Command, script: &str) -> Launch {
        command
            .arg("-c")
            .arg(format!("read go; {script}"))
            .current_dir(&self.folder);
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
    Running::start_until(command, "listening on")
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
