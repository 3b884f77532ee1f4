//! The output of strace, in any of its forms.
//!
//! Each file is first read into calls (`syntax`, `other_output`, `kind`, `log`). A call means little by itself:
//! its descriptor or relative path depends on what its task and that task's ancestors did, and
//! with `-ff` they lie in other files. So the calls of all files are then merged (`merge`) and
//! acted out (`machine`), once each child is known by the pid that strace gives it (`namespaces`).

mod call;
mod kind;
mod log;
mod machine;
mod merge;
mod namespaces;
mod other_output;
mod pids;
mod syntax;
mod task;

use std::path::Path;

use foldhash::HashMap;

use self::machine::Machine;
use self::merge::LogFile;
use super::lines::Lines;
use super::sink::Sink;
use super::spool::Spool;
use super::{Error, source};

/// Above any real pid, for processes that strace never numbered.
const FIRST_MADE_UP_PID: u32 = 1 << 22;

pub(super) fn recognises(line: &[u8]) -> bool {
    other_output::shape(line).is_some()
}

/// Whether `line` begins the table of `strace -c`.
pub(super) fn is_summary(line: &[u8]) -> bool {
    other_output::begins_summary(line)
}

/// The files read so far.
pub(super) struct Logs {
    spool: Spool,
    log_files: Vec<LogFile>,
    /// The files of one `-ff` run have one stem, and know each other's pids.
    families: HashMap<Vec<u8>, usize>,
}

impl Logs {
    pub fn new(scratch: &Path) -> Result<Self, Error> {
        Ok(Self {
            spool: Spool::new(scratch)?,
            log_files: Vec::new(),
            families: HashMap::default(),
        })
    }

    pub fn read(&mut self, lines: &mut Lines, sink: &mut Sink) -> Result<(), Error> {
        let log = log::read(lines, &mut self.spool, sink)?;
        let (stem, suffix) = source::numbered(lines.origin.name.as_bytes());
        let position = self.log_files.len();
        let own = suffix.filter(|own| log.tasks.keys().all(|pid| pid == own));
        let session = match own {
            Some(_) => *self.families.entry(stem.into()).or_insert(position),
            None => position,
        };
        let pid = own
            .or(log.root)
            .unwrap_or(FIRST_MADE_UP_PID + position as u32);
        self.log_files.push(LogFile {
            log,
            session,
            pid,
            births: HashMap::default(),
        });
        Ok(())
    }

    /// Acts the calls out twice. The first time only learns what a trace tells too late: the
    /// folder that it started in, and the sizes of files, which come after their opens.
    pub fn replay(mut self, sink: &mut Sink) -> Result<(), Error> {
        namespaces::translate(&mut self.log_files);
        self.log_files.iter_mut().for_each(LogFile::index_births);
        let spool = self.spool.finish()?;
        let mut first_pass = Machine::default();
        merge::in_order(&spool, &self.log_files, |log_file, call| {
            first_pass.act(log_file, call).for_each(drop);
            Ok(())
        })?;
        let mut machine = first_pass.restart(sink.cwd.clone());
        merge::in_order(&spool, &self.log_files, |log_file, call| {
            machine
                .act(log_file, call)
                .try_for_each(|event| sink.push(event))
        })
    }
}
