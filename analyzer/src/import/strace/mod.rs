//! The output of strace, in any of its forms.
//!
//! Each file is first read into calls (`syntax`, `noise`, `kind`, `log`). A call means little by itself:
//! its descriptor or relative path depends on what its task and that task's ancestors did, and
//! with `-ff` they lie in other files. So the calls of all files are then merged (`merge`) and
//! acted out (`machine`).

mod call;
mod kind;
mod log;
mod machine;
mod merge;
mod noise;
mod pids;
mod syntax;
mod task;

use std::path::Path;

use foldhash::HashMap;

use self::machine::Machine;
use self::merge::Member;
use super::lines::Lines;
use super::sink::Sink;
use super::spool::Spool;
use super::{Error, source};

/// Above any real pid, for processes that strace never numbered.
const FIRST_MADE_UP_PID: u32 = 1 << 22;

pub(super) fn recognises(line: &[u8]) -> bool {
    noise::shape(line).is_some()
}

/// The files read so far.
pub(super) struct Logs {
    spool: Spool,
    members: Vec<Member>,
    /// The files of one `-ff` run have one stem, and know each other's pids.
    families: HashMap<Vec<u8>, usize>,
}

impl Logs {
    pub fn new(scratch: &Path) -> Result<Self, Error> {
        Ok(Self {
            spool: Spool::new(scratch)?,
            members: Vec::new(),
            families: HashMap::default(),
        })
    }

    pub fn read(&mut self, lines: &mut Lines, sink: &mut Sink) -> Result<(), Error> {
        let log = log::read(lines, &mut self.spool, sink)?;
        let (stem, suffix) = source::numbered(lines.origin.name.as_bytes());
        let position = self.members.len();
        let own = suffix.filter(|_| !log.numbered);
        let family = match own {
            Some(_) => *self.families.entry(stem.into()).or_insert(position),
            None => position,
        };
        let pid = own
            .or(log.root)
            .unwrap_or(FIRST_MADE_UP_PID + position as u32);
        self.members.push(Member { log, family, pid });
        Ok(())
    }

    /// Acts the calls out twice. The first time only learns what a trace tells too late: the
    /// folder that it started in, and the sizes of files, which come after their opens.
    pub fn replay(self, sink: &mut Sink) -> Result<(), Error> {
        let spool = self.spool.finish()?;
        let mut rehearsal = Machine::default();
        merge::in_order(&spool, &self.members, |member, call| {
            rehearsal.act(member, call).for_each(drop);
            Ok(())
        })?;
        let mut machine = rehearsal.restart(sink.cwd.clone());
        merge::in_order(&spool, &self.members, |member, call| {
            machine
                .act(member, call)
                .try_for_each(|event| sink.push(event))
        })
    }
}
