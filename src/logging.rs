//! Messages on standard error, one line each, for a person or for journald.

use std::io::Write;

use engine::Name;
use log::{Level, LevelFilter, Log, Metadata, Record};

struct Logger {
    journal: bool,
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // The loader tells of each of the probe's thousands of relocations.
        let level = match metadata.level() {
            Level::Debug if metadata.target().starts_with("aya") => Level::Trace,
            level => level,
        };
        level <= log::max_level()
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        // journald takes the priority from a prefix, and adds the time and the name itself.
        let prefix = match (self.journal, record.level()) {
            (true, Level::Error) => "<3>",
            (true, Level::Warn) => "<4>",
            (true, Level::Info) => "<6>",
            (true, _) => "<7>",
            (false, _) => "forefetch: ",
        };
        // Messages quote file names and lines of input, which must not drive the terminal.
        let message = Name::from(record.args().to_string().as_str());
        let _nowhere_to_report =
            std::io::stderr().write_all(format!("{prefix}{message}\n").as_bytes());
    }

    fn flush(&self) {}
}

/// Installs the logger; `verbose` counts the `-v` flags.
pub fn init(verbose: u8) {
    log::set_max_level(match verbose {
        0 => LevelFilter::Info,
        1 => LevelFilter::Debug,
        _ => LevelFilter::Trace,
    });
    log::set_boxed_logger(Box::new(Logger {
        journal: writes_to_journal(),
    }))
    .expect("the logger is installed once");
}

/// The variable alone proves nothing, since children with redirected output inherit it.
fn writes_to_journal() -> bool {
    let (Ok(stream), Ok(stderr)) = (
        std::env::var("JOURNAL_STREAM"),
        rustix::fs::fstat(std::io::stderr()),
    ) else {
        return false;
    };
    stream == format!("{}:{}", stderr.st_dev, stderr.st_ino)
}
