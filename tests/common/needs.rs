//! What a test requires of the machine.

use std::io::Write;
use std::path::Path;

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

#[must_use]
pub fn needs_fuse() -> bool {
    needs(Path::new("/dev/fuse").exists(), "FUSE")
}
