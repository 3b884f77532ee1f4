//! A recorder, and what it watches and writes.

use std::path::{Path, PathBuf};
use std::process::Command;

use engine::event::{Event, Op};
use store::trace::Trace;
use tempfile::TempDir;

use crate::common::{self, Running, forefetch, scratch};

/// A folder of files to read, and a trace beside it.
pub struct Setup {
    pub folder: TempDir,
    pub files: PathBuf,
    pub trace: PathBuf,
}

impl Setup {
    pub fn new() -> Self {
        let folder = scratch();
        let (files, trace) = (folder.path().join("files"), folder.path().join("trace"));
        std::fs::create_dir(&files).unwrap();
        Self {
            folder,
            files,
            trace,
        }
    }

    pub fn record(&self) -> Command {
        let mut command = forefetch();
        command
            .current_dir(&self.files)
            .arg("record")
            .arg("-o")
            .arg(&self.trace);
        command
    }

    /// Records the files' use in the background.
    pub fn watch(&self, options: &[&str]) -> Running {
        Running::start_until(
            self.record().args(["--under", "."]).args(options),
            "recording to",
        )
    }

    /// Creates a file, which is one open.
    pub fn touch(&self, name: &str) {
        std::fs::write(self.files.join(name), "content").unwrap();
    }

    /// What can be read of the trace at this moment.
    pub fn events(&self) -> Vec<Event> {
        let trace = Trace::open(std::slice::from_ref(&self.trace));
        let hosts = trace.iter().flat_map(Trace::hosts);
        hosts.flat_map(|host| host.events()).flatten().collect()
    }

    /// The files that the trace shows being opened, in order.
    pub fn opened(&self) -> Vec<String> {
        let opens = self
            .events()
            .into_iter()
            .filter(|event| event.op == Op::Open);
        let name = |path: &Path| Some(path.strip_prefix(&self.files).ok()?.to_str()?.to_owned());
        opens
            .filter_map(|event| name(event.path.as_path()))
            .collect()
    }

    pub fn wait_for_open(&self, name: &str) {
        common::wait_until(name, || self.opened().iter().any(|opened| opened == name));
    }

    pub fn segments(&self) -> Vec<PathBuf> {
        store::trace::segments_in(&self.trace).unwrap()
    }
}
