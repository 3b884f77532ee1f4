//! Starts a command, and beside it prefetches from a pack or records one. It needs no privileges.
//!
//! This crate is internal to `forefetch exec` and `forefetch-exec`, and its functions are not a
//! stable interface.

mod automatic;
mod cache;
mod command;
mod companion;
mod inherited;
mod message;
mod process;
mod record;
mod replay;
mod request;
pub mod signals;
mod waits;

use std::process::ExitCode;

pub use self::message::say;
pub use self::record::engine_client;
pub use self::request::{Launch, Mode, period};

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
