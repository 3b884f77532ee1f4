//! `forefetch record` against the real kernel. What the probe sees is tested in `exact`.

mod command;
#[path = "../common/mod.rs"]
mod common;
mod disposable;
mod narrowing;
mod safety;
mod sql;

use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Running, forefetch, scratch};
use engine::event::{Event, Op};
use store::trace::Trace;
use tempfile::TempDir;

/// A folder of files to read, and a trace beside it.
struct Site {
    folder: TempDir,
    files: PathBuf,
    trace: PathBuf,
}

impl Site {
    fn new() -> Self {
        let folder = scratch();
        let (files, trace) = (folder.path().join("files"), folder.path().join("trace"));
        std::fs::create_dir(&files).unwrap();
        Self {
            folder,
            files,
            trace,
        }
    }

    fn record(&self) -> Command {
        let mut command = forefetch();
        command
            .current_dir(&self.files)
            .arg("record")
            .arg("-o")
            .arg(&self.trace);
        command
    }

    /// Records the files' use in the background.
    fn watch(&self, options: &[&str]) -> Running {
        let mut recorder = Running::start(self.record().args(["--under", "."]).args(options));
        recorder.wait_for_log("recording to");
        recorder
    }

    /// Creates a file, which is one open.
    fn touch(&self, name: &str) {
        std::fs::write(self.files.join(name), "content").unwrap();
    }

    /// What can be read of the trace at this moment.
    fn events(&self) -> Vec<Event> {
        let trace = Trace::open(std::slice::from_ref(&self.trace));
        let hosts = trace.iter().flat_map(Trace::hosts);
        hosts.flat_map(|host| host.events()).flatten().collect()
    }

    /// The files that the trace shows being opened, in order.
    fn opened(&self) -> Vec<String> {
        let opens = self
            .events()
            .into_iter()
            .filter(|event| event.op == Op::Open);
        let name = |path: &Path| Some(path.strip_prefix(&self.files).ok()?.to_str()?.to_owned());
        opens
            .filter_map(|event| name(event.path.as_path()))
            .collect()
    }

    fn wait_for_open(&self, name: &str) {
        common::wait_until(name, || self.opened().iter().any(|opened| opened == name));
    }

    fn segments(&self) -> Vec<PathBuf> {
        store::trace::segments_in(&self.trace).unwrap()
    }
}
