//! Events in, calls out: which blocks each needs, and when it would come if nothing ever waited.

use std::ops::Range;
use std::time::Duration;

use engine::Name;
use engine::event::{Event, Flags, Op};
use foldhash::HashSet;
use store::trace::Host;

use super::Error;
use super::units::{FileKey, Nanos};

/// One call is simulated block by block, so this bounds the time that a single row can take.
const MOST_BLOCKS: u64 = 1 << 26;
const MOST_REMEMBERED: usize = 1 << 16;
/// No call that finds everything cached takes longer than this, plus 2 ns a byte.
const CACHED_CALL_NS: u64 = 250_000;

/// How to read a trace.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub block_bytes: u64,
    /// Whether to leave out what [`engine::filter`] does.
    pub filter: bool,
    /// The time between the events of a trace that has no times.
    pub think: Duration,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            block_bytes: 4096,
            filter: true,
            think: Duration::from_millis(1),
        }
    }
}

/// What the source of a host's trace was able to record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Detail {
    /// Without reads, a reference stands for a read of its whole file.
    pub reads: bool,
    /// Look-ups, listings or failed opens, without which path walks are not simulated.
    pub names: bool,
    pub inodes: bool,
}

impl Detail {
    pub fn with(self, event: &Event) -> Self {
        let failed = event.op == Op::Open && event.errno != 0;
        Self {
            reads: self.reads || (matches!(event.op, Op::Read | Op::Fault) && event.length > 0),
            names: self.names || failed || matches!(event.op, Op::Lookup | Op::List),
            inodes: self.inodes || event.inode.is_some(),
        }
    }

    pub fn of(host: &Host) -> Result<Self, Error> {
        let mut detail = Self::default();
        for event in host.events() {
            detail = detail.with(&event?);
            if detail.reads && detail.names {
                break;
            }
        }
        Ok(detail)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Call {
    /// Its `time_ns` is on the clock of `at`.
    pub event: Event,
    /// The time since the first event, less the waits that the trace recorded.
    pub at: Nanos,
    /// Whether it concerns a file that is simulated. Predictors see the others too.
    pub kept: bool,
    pub file: FileKey,
    /// Empty if it reads nothing.
    pub blocks: Range<u64>,
    pub need: Need,
    /// Whether it is a fault in a program or a library.
    pub in_code: bool,
}

/// Which of its blocks a call cannot do without.
///
/// A page fault maps all the cached pages around the one that it is for, and is recorded with
/// that whole range. If its own page is not cached, a second row names that page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// Also for a fault in a file that was cached while it was recorded, as nothing tells more.
    All,
    /// A fault that found its page, in a file whose misses were recorded.
    Any,
    /// A fault whose page the next row names.
    None,
}

impl Call {
    /// Whether it names the page that the fault `earlier` was for.
    pub fn narrows(&self, earlier: &Self) -> bool {
        (earlier.event.op, earlier.file) == (Op::Fault, self.file)
            && self.event.op == Op::Fault
            && self.blocks.end - self.blocks.start == 1
            && earlier.blocks.contains(&self.blocks.start)
            && earlier.blocks != self.blocks
    }
}

/// Turns the events of one host into calls.
pub(crate) struct Calls {
    rules: Rules,
    pub detail: Detail,
    first_ns: Option<i64>,
    at: Nanos,
    /// How far the trace's own time has been accounted for, as thinking or as waiting.
    passed_ns: i64,
    executed: HashSet<FileKey>,
    recorded_cold: HashSet<FileKey>,
}

impl Calls {
    pub fn new(rules: Rules, detail: Detail) -> Self {
        Self {
            rules,
            detail,
            first_ns: None,
            at: Nanos(0),
            passed_ns: i64::MIN,
            executed: HashSet::default(),
            recorded_cold: HashSet::default(),
        }
    }

    pub fn call(&mut self, mut event: Event) -> Result<Call, Error> {
        if event.root_length.is_some() {
            event = event.as_learned().into_owned();
        }
        let kept = !event.path.is_empty() && (!self.rules.filter || engine::filter::keeps(&event));
        self.keep_time(&mut event, kept);
        let blocks = if kept { self.blocks(&event) } else { 0..0 };
        if blocks.end - blocks.start > MOST_BLOCKS {
            return Err(Error::HugeRead(event.path, MOST_BLOCKS));
        }
        let file = FileKey::of(event.path.as_bytes());
        let is_fault = event.op == Op::Fault;
        if event.op == Op::Exec {
            remember(&mut self.executed, file);
        } else if is_fault && event.flags.contains(Flags::WAITED) {
            remember(&mut self.recorded_cold, file);
        }
        Ok(Call {
            at: self.at,
            kept,
            file,
            blocks,
            need: match is_fault && self.recorded_cold.contains(&file) {
                true => Need::Any,
                false => Need::All,
            },
            in_code: is_fault && (self.executed.contains(&file) || is_library(&event.path)),
            event,
        })
    }

    fn keep_time(&mut self, event: &mut Event, kept: bool) {
        if self.first_ns.is_some() {
            self.at += match event.flags.contains(Flags::UNTIMED) {
                true => self.rules.think.into(),
                false => Nanos(event.time_ns.saturating_sub(self.passed_ns).max(0) as u64),
            };
        }
        let waited = if kept { recorded_wait(event) } else { 0 };
        let end_ns = event.time_ns.saturating_add_unsigned(waited);
        self.passed_ns = self.passed_ns.max(end_ns);
        let first_ns = *self.first_ns.get_or_insert(event.time_ns);
        event.time_ns = first_ns.saturating_add_unsigned(self.at.0);
    }

    fn blocks(&self, event: &Event) -> Range<u64> {
        let size = self.rules.block_bytes;
        if self.detail.reads {
            if event.pages().is_none() {
                return 0..0;
            }
            return event.offset / size..event.offset.saturating_add(event.length).div_ceil(size);
        }
        match event.is_reference() {
            true => 0..event.size.map_or(1, |bytes| bytes.div_ceil(size)),
            false => 0..0,
        }
    }
}

fn remember(files: &mut HashSet<FileKey>, file: FileKey) {
    if files.len() >= MOST_REMEMBERED {
        files.clear();
    }
    files.insert(file);
}

fn is_library(path: &Name) -> bool {
    let name = path.as_bytes().rsplit(|&byte| byte == b'/').next();
    let mut endings = name.unwrap_or_default().split(|&byte| byte == b'.').skip(1);
    endings.any(|ending| ending == b"so")
}

/// The time that `event` spent on the device it was recorded on, which the simulated one replaces.
fn recorded_wait(event: &Event) -> u64 {
    let if_cached = CACHED_CALL_NS.saturating_add(event.length.saturating_mul(2));
    let slow = event.latency_ns > if_cached && !matches!(event.op, Op::Exec | Op::Launch);
    let waited = event.flags.contains(Flags::WAITED) || slow;
    match waited && !event.flags.contains(Flags::SPECIAL) {
        true => event.latency_ns,
        false => 0,
    }
}
