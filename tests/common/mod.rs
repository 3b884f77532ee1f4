//! What the black-box tests share.
//!
//! A test binary may be copied to another machine. There `FOREFETCH_BIN` names the binary under
//! test, and `FOREFETCH_SCRATCH` a folder on a real disk.

#![allow(dead_code, unused_imports, reason = "each test binary uses a part")]

mod cache;
mod kernel;
mod process;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use cache::{evict, resident_pages, write_cold_file};
use engine::event::Event;
pub use kernel::{Cgroup, Mount};
pub use process::{Running, binary, fails, forefetch, json, succeeds};
use store::trace::{Trace, Writer};
use tempfile::TempDir;

/// Long enough for an emulated or overloaded machine. Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// A folder that is removed afterwards. It lies on a disk, and its path has no links in it.
pub fn scratch() -> TempDir {
    let parent = std::env::var_os("FOREFETCH_SCRATCH");
    let parent = parent.map_or(env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from);
    std::fs::create_dir_all(&parent).unwrap();
    TempDir::with_prefix_in("test-", parent.canonicalize().unwrap()).unwrap()
}

/// Whether the test can go on. If not it says so past the test harness, and fails in CI.
#[must_use]
pub fn needs(present: bool, what: &str) -> bool {
    if !present {
        let thread = std::thread::current();
        let message = format!("{} needs {what}", thread.name().unwrap_or("a test"));
        assert!(std::env::var("CI").as_deref() != Ok("true"), "{message}");
        let line = format!("NOT RUN: {message}; use `cargo xtask test`\n");
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    present
}

/// For `if !needs_root() { return; }`.
#[must_use]
pub fn needs_root() -> bool {
    needs(rustix::process::geteuid().is_root(), "root")
}

/// For tests that watch or change the whole machine. `cargo xtask vm` provides one.
#[must_use]
pub fn needs_disposable_machine() -> bool {
    let marked = std::env::var_os("FOREFETCH_DISPOSABLE").is_some();
    let what = "a machine to throw away, marked by FOREFETCH_DISPOSABLE";
    needs(marked, what) && needs_root()
}

#[must_use]
pub fn needs_tool(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    needs(
        std::env::split_paths(&path).any(|folder| folder.join(name).is_file()),
        name,
    )
}

/// Polls until `attempt` gives something, and fails the test if it never does.
#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        let is_last_try = start.elapsed() > PATIENCE;
        if let Some(value) = attempt() {
            return value;
        }
        assert!(!is_last_try, "gave up waiting for {what}");
        std::thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(200)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// All events of a trace, host by host.
#[track_caller]
pub fn read_trace(trace: &Path) -> Vec<Event> {
    let trace = Trace::open(&[trace.to_owned()]).unwrap_or_else(|error| panic!("{error}"));
    let events = trace.hosts().flat_map(|host| host.events());
    events.map(Result::unwrap).collect()
}

pub fn write_trace(trace: &Path, host: &str, events: impl IntoIterator<Item = Event>) {
    let mut writer = Writer::create(trace, host).unwrap();
    for event in events {
        writer.push(&event).unwrap();
    }
    writer.finish().unwrap();
}
