//! Starts a command, and beside it prefetches from a pack or records one. It needs no privileges.
//!
//! This crate is internal to `forefetch exec` and `forefetch-exec`, and its functions are not a
//! stable interface.

mod automatic;
mod cache;
mod command;
mod companion;
mod inherited;
mod process;
mod record;
mod replay;
mod waits;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use engine::Name;

#[derive(Debug, PartialEq)]
pub struct Launch {
    pub mode: Mode,
    /// The folder that the pack's names lie below.
    pub root: PathBuf,
    pub command: Vec<OsString>,
}

#[derive(Debug, PartialEq)]
pub enum Mode {
    /// Prefetches from this pack.
    Replay(PathBuf),
    /// Writes this pack, and stops the command after this long.
    Record(PathBuf, Option<Duration>),
    /// Keeps packs in the user's cache folder.
    Automatic,
}

impl Launch {
    /// Becomes the command, or with [`Mode::Record`] waits for it. Returns the status that a shell
    /// would give.
    ///
    /// The process must have no other thread.
    pub fn run(&self) -> ExitCode {
        let problem = match &self.mode {
            Mode::Record(pack, limit) => return record::supervise(self, pack, *limit).into(),
            Mode::Replay(pack) => companion::start(|it| replay::given(self, pack, it)),
            Mode::Automatic => companion::start(|it| automatic::run(self, it)),
        };
        if let Err(problem) = problem {
            say(&format!("{problem}; running the command without it"));
        }
        command::execute(&self.command).into()
    }
}

/// Writes one line to standard error.
pub fn say(message: &str) {
    let line = format!("forefetch: {}\n", Name::from(message));
    let _nowhere_to_report = io::stderr().write_all(line.as_bytes());
}

/// The name of `program`, if it only asks an engine to run containers. They are not its descendants.
pub fn engine_client(program: &Name) -> Option<&'static str> {
    #[rustfmt::skip]
    const CLIENTS: [&str; 8] = [
        "docker", "docker-compose", "podman-remote", "nerdctl", "ctr", "crictl", "kubectl", "incus",
    ];
    CLIENTS
        .into_iter()
        .find(|it| it.as_bytes() == program.file_name())
}

/// A span of time that is not zero, such as `90s`.
pub fn period(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        // Adding more than this to the present would overflow the clocks.
        Ok(span) if span.as_secs() > 100 * 365 * 86_400 => Err("it must be under 100 years".into()),
        Ok(Duration::ZERO) => Err("it must be longer than zero".into()),
        parsed => parsed.map_err(|error| format!("{error}; give a time such as 90s, 10m or 7d")),
    }
}
