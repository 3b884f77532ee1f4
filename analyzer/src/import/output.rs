//! Writes the sorted events so that the trace gains all of them or none.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use store::trace::Writer;

use super::sink::Sink;
use super::{Error, Summary};

pub(super) struct Output {
    trace: PathBuf,
    /// The nearest folder that exists: a rename from there stays within one file system.
    scratch: PathBuf,
}

impl Output {
    pub fn new(trace: &Path) -> Result<Self, Error> {
        let failed = |cause| unwritable(trace, cause);
        let absolute = std::path::absolute(trace).map_err(failed)?;
        let scratch = absolute.ancestors().find(|path| path.exists());
        let scratch = scratch.unwrap_or(Path::new("/")).to_owned();
        if !scratch.is_dir() {
            let cause = "a file is in the way, and a trace is a folder";
            return Err(failed(io::Error::other(cause)));
        }
        tempfile::tempfile_in(&scratch).map_err(|cause| failed(cause.kind().into()))?;
        let trace = trace.to_owned();
        Ok(Self { trace, scratch })
    }

    pub fn scratch(&self) -> &Path {
        &self.scratch
    }

    pub fn write(&self, sink: Sink) -> Result<Summary, Error> {
        let failed = |cause| unwritable(&self.trace, cause);
        let stage = tempfile::Builder::new()
            .prefix(".forefetch-import-")
            .tempdir_in(&self.scratch)
            .map_err(failed)?;
        let mut summary = sink.summary;
        let names = std::mem::take(&mut summary.hosts);
        let mut current: Option<(usize, Writer)> = None;
        sink.sorter.drain(|host, event| {
            if let Some((_, writer)) = current.take_if(|(known, _)| *known != host) {
                writer.finish()?;
            }
            let (_, writer) = match &mut current {
                Some(current) => current,
                None => {
                    self.check_free(&names[host])?;
                    summary.hosts.push(names[host].clone());
                    current.insert((host, Writer::create(stage.path(), &names[host])?))
                }
            };
            Ok(writer.push(&event)?)
        })?;
        if let Some((_, writer)) = current {
            writer.finish()?;
        }
        self.publish(stage.path(), &summary.hosts).map_err(failed)?;
        Ok(summary)
    }

    /// A second import under one name would double its events, or mix up two runs' pids.
    fn check_free(&self, host: &str) -> Result<(), Error> {
        let folder = self.trace.join(partition(host));
        match folder.exists() {
            true => Err(Error::Exists(folder.as_path().into())),
            false => Ok(()),
        }
    }

    fn publish(&self, stage: &Path, hosts: &[String]) -> io::Result<()> {
        fs::create_dir_all(&self.trace)?;
        let moved = |host: &str, from: &Path, to: &Path| {
            fs::rename(from.join(partition(host)), to.join(partition(host)))
        };
        for (done, host) in hosts.iter().enumerate() {
            if let Err(error) = moved(host, stage, &self.trace) {
                for host in &hosts[..done] {
                    moved(host, &self.trace, stage)?;
                }
                return Err(error);
            }
        }
        Ok(())
    }
}

fn partition(host: &str) -> String {
    format!("host={host}")
}

fn unwritable(trace: &Path, cause: io::Error) -> Error {
    let output = trace.into();
    Error::Write { output, cause }
}
