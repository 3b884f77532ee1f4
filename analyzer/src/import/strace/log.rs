//! One file of strace's output into whole calls.
//!
//! A call may be cut in two by another task's (`<unfinished ...>`), by strace's own messages, or
//! by whatever the traced program writes to the same stream.

use std::collections::BTreeMap;
use std::ops::Range;

use engine::Name;
use foldhash::HashMap;

use super::call::{Action, Call, Spawn};
use super::kind::Kind;
use super::other_output::{self, is_known, shape, usual_shape};
use super::pids::{Pids, Seen};
use super::syntax::{self, Body, Leader};
use crate::import::Error;
use crate::import::lines::Lines;
use crate::import::sink::Sink;
use crate::import::spool::Spool;
use crate::import::text::{self, Clock, Timeline};

const NOT_STRACE: &str = "not strace's output";
/// How far into a line strace's part is looked for, behind a program's own output.
const MOST_OTHER_OUTPUT: usize = 16 << 10;
/// Room for all that stands before a call's arguments.
const MOST_LEADER: usize = 512;
/// A call is parsed anew with each piece, so one that never ends is given up.
const MOST_PIECES: u8 = 16;

/// A file, once read.
pub(super) struct Log {
    /// Where its calls lie in the spool.
    pub calls: Range<u64>,
    pub clock: Clock,
    pub first_time: i64,
    pub spawns: Vec<Spawn>,
    /// By the pids that its lines give.
    pub tasks: HashMap<u32, Seen>,
    /// The pid of the first process, if it could be told.
    pub root: Option<u32>,
}

/// The beginning of a call.
struct Begun {
    name: Vec<u8>,
    kind: Option<Kind>,
    text: Vec<u8>,
    line: u64,
    time: i64,
    tid: Option<u32>,
    comm: Option<Vec<u8>>,
    /// Its place among the spawns, once it has one.
    spawn: Option<usize>,
    /// Whether it has been spooled already.
    spooled: bool,
    pieces: u8,
}

struct Reader<'a> {
    file: Name,
    spool: &'a mut Spool,
    sink: &'a mut Sink,
    /// The clock and pid style of the file's lines. Anything else is the program's output.
    shape: Option<(Clock, bool)>,
    timeline: Timeline,
    first_time: Option<i64>,
    pids: Pids,
    spawns: Vec<Spawn>,
    unfinished: BTreeMap<Option<u32>, Begun>,
    /// A call whose line was ended by somebody else's newline.
    broken: Option<Begun>,
    /// Whether the table of `-C` has begun.
    in_summary: bool,
}

pub(super) fn read(lines: &mut Lines, spool: &mut Spool, sink: &mut Sink) -> Result<Log, Error> {
    let start = spool.position();
    let mut reader = Reader {
        file: lines.origin.name.clone(),
        spool,
        sink,
        shape: usual_shape(lines),
        timeline: Timeline::default(),
        first_time: None,
        pids: Pids::default(),
        spawns: Vec::new(),
        unfinished: BTreeMap::new(),
        broken: None,
        in_summary: false,
    };
    while lines.advance_to_text()? {
        let line = other_output::without_styles(lines.line());
        reader.line(text::trim(&line), lines.number())?;
    }
    reader.drop_broken();
    for begun in std::mem::take(&mut reader.unfinished).into_values() {
        reader.lose(&begun);
    }
    Ok(Log {
        calls: start..reader.spool.position(),
        clock: reader.shape.unwrap_or_default().0,
        first_time: reader.first_time.unwrap_or(0),
        spawns: reader.spawns,
        root: reader.pids.root(),
        tasks: reader.pids.tasks,
    })
}

impl Reader<'_> {
    fn line(&mut self, text: &[u8], number: u64) -> Result<(), Error> {
        let (text, attached) = other_output::without_message(text);
        if let Some(pid) = attached {
            self.pids
                .attached(pid, self.first_time.is_none() && text.is_empty());
        }
        self.in_summary |= other_output::begins_summary(text);
        if text.is_empty() || other_output::is_detail(text) {
            return Ok(());
        }
        self.shape = self.shape.or_else(|| shape(text));
        if let Some((leader, body)) = self.parse(text) {
            // Something like `main(void)` may be the program's, in the middle of a call.
            if self.broken.is_none() || is_known(body) || shape(text).is_some() {
                self.drop_broken();
                return self.entry(leader, body, number);
            }
        }
        let ends_a_call = text.ends_with(b" ...>") || syntax::arguments(text).1.is_some();
        if let Some(mut begun) = self.broken.take_if(|_| ends_a_call) {
            begun.text.extend(text);
            return self.advance(begun);
        }
        let start = &text[..text.len().min(MOST_OTHER_OUTPUT)];
        let later = (1..start.len()).find(|&at| {
            self.parse(&start[at..start.len().min(at + MOST_LEADER)])
                .is_some_and(|(leader, body)| {
                    is_known(body) || leader.clock != Clock::None || leader.pid.is_some()
                })
        });
        match later.and_then(|at| self.parse(&text[at..])) {
            Some((leader, body)) => {
                self.drop_broken();
                self.entry(leader, body, number)
            }
            None if self.in_summary => Ok(()),
            None => {
                self.sink.skip_at(&self.file, number, NOT_STRACE);
                Ok(())
            }
        }
    }

    fn parse<'t>(&self, text: &'t [u8]) -> Option<(Leader<'t>, Body<'t>)> {
        let (leader, body) = syntax::line(text)?;
        let fits = |leader: &Leader| Some((leader.clock, leader.pid_column)) == self.shape;
        let readings = [leader, leader.with_seconds_for_pid()];
        Some((readings.into_iter().find(fits)?, body))
    }

    fn entry(&mut self, leader: Leader, body: Body, line: u64) -> Result<(), Error> {
        let time = self.timeline.next(leader.clock, leader.stamp);
        self.first_time.get_or_insert(time);
        let tid = self.pids.caller(leader.pid, time);
        let begin = |name: &[u8], text: &[u8]| Begun {
            name: name.into(),
            kind: Kind::ending(name),
            text: text.into(),
            line,
            time,
            tid,
            comm: leader.comm.map(text::unescape),
            spawn: None,
            spooled: false,
            pieces: 0,
        };
        match body {
            Body::Call(name, text) => return self.advance(begin(name, text)),
            Body::Resumed(name, text) => match self.resume(tid, name) {
                Some(mut begun) => {
                    begun.text.extend(text);
                    return self.advance(begun);
                }
                // The thread that began an execve has told of it, in its own file.
                None if name.starts_with(b"exec") => {}
                None => self.lose(&begin(name, text)),
            },
            Body::Superseded(thread) => {
                self.pids.ended(Some(thread));
                if let Some(begun) = self.unfinished.remove(&Some(thread)) {
                    self.unfinished.insert(tid, Begun { tid, ..begun });
                }
            }
            Body::Ended => {
                self.pids.ended(tid);
                let action = Action::Exit {
                    whole_process: false,
                };
                return self.push(&begin(b"", b""), action, b"");
            }
            Body::Signal => {}
        }
        Ok(())
    }

    /// The first process has a number only while there are others, so a call of its may begin
    /// with one and end without, or the other way round.
    fn resume(&mut self, tid: Option<u32>, name: &[u8]) -> Option<Begun> {
        let fits = |begun: &Begun| begun.name.ends_with(name);
        let owner = match tid {
            _ if self.unfinished.get(&tid).is_some_and(fits) => tid,
            Some(_) => self.unfinished.get(&None).filter(|begun| fits(begun))?.tid,
            None => {
                (self
                    .unfinished
                    .values()
                    .take(64)
                    .find(|begun| fits(begun))?)
                .tid
            }
        };
        if owner != tid {
            self.pids.name_root(owner.or(tid));
        }
        self.unfinished.remove(&owner)
    }

    /// Takes a call as far as its text now goes.
    fn advance(&mut self, mut begun: Begun) -> Result<(), Error> {
        let mut text = std::mem::take(&mut begun.text);
        // A child may speak before the call that made it returns, and a descriptor may be given
        // out again before its close does. So these count from their beginning.
        if begun.kind == Some(Kind::Spawn) && begun.spawn.is_none() {
            begun.spawn = Some(self.spawns.len());
            self.spawns.push(Spawn::new(begun.tid, begun.time, &text));
            self.push(&begun, Action::Spawn(self.spawns.len() - 1), b"")?;
        }
        let (arguments, result) = syntax::arguments(&text);
        let changed_pid = text.ends_with(b" ...>") && text::contains(&text, "<pid changed to ");
        let result = result.or(changed_pid.then_some(b"0"));
        if let Some(kind) = begun.kind.filter(|_| !begun.spooled) {
            let early = matches!(kind, Kind::Close | Kind::Exit { .. });
            match result {
                Some([b'?', ..]) if !early => self.lose_unless_restarted(&begun, result),
                None if !early => {}
                _ => {
                    self.complete(&begun, kind, &arguments, result.unwrap_or_default())?;
                    begun.spooled = true;
                }
            }
        }
        if result.is_some() {
            return Ok(());
        }
        begun.pieces += 1;
        if begun.pieces == MOST_PIECES {
            self.lose(&begun);
            return Ok(());
        }
        let endings = [
            &b" <unfinished ...>"[..],
            b"<unfinished ...>",
            b"<detached ...>",
        ];
        let kept = endings
            .iter()
            .find_map(|ending| text.strip_suffix(*ending))
            .map(<[u8]>::len);
        text.truncate(kept.unwrap_or(text.len()));
        begun.text = text;
        if kept.is_none() {
            self.broken = Some(begun);
        } else if let Some(earlier) = self.unfinished.insert(begun.tid, begun) {
            self.lose(&earlier);
        }
        Ok(())
    }

    fn complete(
        &mut self,
        begun: &Begun,
        kind: Kind,
        arguments: &[&[u8]],
        result: &[u8],
    ) -> Result<(), Error> {
        let id = syntax::integer(result)
            .and_then(|id| u32::try_from(id).ok())
            .filter(|&id| id > 0);
        if let Some(spawn) = begun.spawn {
            let (spawn, translated) = (&mut self.spawns[spawn], syntax::translated_pid(result));
            (spawn.child, spawn.is_translated) = (translated.or(id), translated.is_some());
            self.pids.spawned(spawn.child);
        } else if kind == Kind::Identify {
            self.pids.identified(begun.tid, id);
        } else if let Some(action) = kind.action(arguments, result) {
            self.push(begun, action, result)?;
        } else if kind.is_reference() {
            self.sink.skip_at(
                &self.file,
                begun.line,
                "an open or exec without a readable name",
            );
        }
        Ok(())
    }

    fn push(&mut self, begun: &Begun, action: Action, result: &[u8]) -> Result<(), Error> {
        self.spool.push(&Call {
            time: begun.time,
            tid: begun.tid,
            comm: begun.comm.clone(),
            latency: syntax::duration(result).unwrap_or(0),
            errno: syntax::errno(result),
            action,
        })
    }

    /// A call that a signal interrupted is made again, on a line of its own.
    fn lose_unless_restarted(&mut self, begun: &Begun, result: Option<&[u8]>) {
        if !result.is_some_and(|result| result.starts_with(b"? ERESTART")) {
            self.lose(begun);
        }
    }

    fn lose(&mut self, begun: &Begun) {
        if begun.kind.is_some_and(Kind::is_reference) {
            let reason = "an open or exec whose other half is missing";
            self.sink.skip_at(&self.file, begun.line, reason);
        }
    }

    fn drop_broken(&mut self) {
        if let Some(begun) = self.broken.take() {
            let reason = if begun.kind.is_some() {
                "a call that is cut short"
            } else {
                NOT_STRACE
            };
            self.sink.skip_at(&self.file, begun.line, reason);
        }
    }
}
