//! The service's figures as a Prometheus text file. It names no file, program or user.

use std::fmt::Write as _;
use std::fs::Permissions;
use std::io::{self, Write as _};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use agent::Status;
use collector::recorder::Progress;

/// A name, its help, and its value.
type Metric = (&'static str, &'static str, f64);

/// The figures that change only when the service has done something.
fn work(status: &Status, recorded: Progress, tables: u64) -> String {
    let total = &status.total;
    let stopped = status.restrictions.iter().filter(|it| it.is_stopped);
    let flag = |set: bool| f64::from(u8::from(set));
    #[rustfmt::skip]
    let metrics = [
        ("events_total", "Events recorded.", recorded.events as f64),
        ("lost_events_total", "Events that could not be recorded.", recorded.lost as f64),
        ("trace_bytes", "Size of the trace on disk.", recorded.bytes as f64),
        ("recording_paused", "1 while the trace cannot be written.", flag(recorded.paused)),
        ("tables_total", "Tables trained and swapped in.", tables as f64),
        ("table_files", "Files that the table knows.", status.table.files as f64),
        ("table_episodes", "Launches and bursts that the table knows.", status.table.episodes as f64),
        ("fetched_bytes_total", "Bytes prefetched from devices.", total.fetched_bytes as f64),
        ("used_bytes_total", "Prefetched bytes that were used.", total.used_bytes as f64),
        ("late_bytes_total", "Used bytes that came after their need.", total.late_bytes as f64),
        ("wasted_bytes_total", "Prefetched bytes that went unused.", total.wasted_bytes as f64),
        ("pending_bytes", "Prefetched bytes that await their use.", status.pending_bytes as f64),
        ("saved_seconds_total", "Estimated waiting that programs were spared.", total.saved_s),
        ("waited_seconds_total", "Waiting for devices that programs still did.", total.waited_s),
        ("stopped_sources", "Sources that are stopped for some program.", stopped.count() as f64),
        ("prefetching_paused", "1 while the agent holds back.", flag(status.paused.is_some())),
        ("watching", "1 while every file access is traced.", flag(status.watching)),
    ];
    render(&metrics)
}

/// The figures that drift while everything is cached. They are not worth waking a disk for.
fn readings(status: &Status) -> String {
    #[rustfmt::skip]
    let metrics = [
        ("triggers_total", "Launches, bursts and rules recognised.", status.total.triggers as f64),
        ("budget_bytes", "The most bytes that may be pending.", status.budget_bytes as f64),
        ("watched_seconds_total", "Time for which every file access was traced.", status.watched_s),
        ("uptime_seconds_total", "Time since the service started.", status.uptime_s),
        ("cpu_seconds_total", "Processor time of the service, without its probe.", status.cpu_s),
        ("resident_bytes", "Resident memory of the service.", status.resident_bytes as f64),
    ];
    render(&metrics)
}

fn render(metrics: &[Metric]) -> String {
    let mut text = String::new();
    for (name, help, value) in metrics {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        let name = format!("forefetch_{name}");
        let _infallible = writeln!(
            text,
            "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}"
        );
    }
    text
}

/// Writes only when the service has done something, and reports a lasting failure once.
#[derive(Default)]
pub struct TextFile {
    written: String,
    failing: bool,
}

impl TextFile {
    /// Returns whether the service has done something since the last call.
    pub fn update(
        &mut self,
        path: &Path,
        mode: u32,
        status: &Status,
        recorded: Progress,
        tables: u64,
    ) -> bool {
        let text = work(status, recorded, tables);
        if text == self.written {
            return false;
        }
        match write(path, &(text.clone() + &readings(status)), mode) {
            Ok(()) => (self.written, self.failing) = (text, false),
            Err(_) if self.failing => {}
            Err(error) => {
                log::warn!("cannot write the metrics to {}: {error}", path.display());
                self.failing = true;
            }
        }
        true
    }
}

/// Replaces `path` atomically. It is not synced, which would keep a disk awake for nothing.
fn write(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    if path.metadata().is_ok_and(|old| !old.is_file()) {
        return Err(io::Error::other("it exists and is not a regular file"));
    }
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::Builder::new()
        .prefix(".forefetch-")
        .tempfile_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.as_file()
        .set_permissions(Permissions::from_mode(mode))?;
    file.persist(path)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_is_written_for_work_and_not_for_readings() {
        let folder = tempfile::tempdir().unwrap();
        let (path, mut file) = (folder.path().join("metrics"), TextFile::default());
        let mut is_written = |status: &Status| {
            file.update(&path, 0o600, status, Progress::default(), 0);
            std::fs::remove_file(&path).is_ok()
        };
        let mut status = Status::default();
        assert!(is_written(&status));
        (status.uptime_s, status.cpu_s, status.watched_s) = (9.0, 1.0, 1.0);
        (status.budget_bytes, status.resident_bytes) = (1, 1);
        assert!(!is_written(&status));
        status.total.fetched_bytes += 1;
        assert!(is_written(&status));
    }
}
