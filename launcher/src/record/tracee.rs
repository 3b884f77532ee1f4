//! Turns what one traced process does into events.
//!
//! It keeps no table of descriptors: `/proc` says what one stands for at each use.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};

use engine::event::{Event, Op};
use engine::{Name, PAGE_BYTES, PageSet, Pages};
use foldhash::HashMap;
use rustix::process::Pid;

use super::calls::{Call, PathArgument, Position};
use super::log::{Kind, Log};
use super::pagemap;
use crate::process::{self, Fields};

/// All of an address space.
pub const EVERYWHERE: Range<u64> = 0..u64::MAX;
const STATUS: &[u8] = b"/status";

/// What a process has done with one name. Only what is new is logged.
#[derive(Default)]
struct Use {
    ops: Vec<(Op, i32)>,
    pages: PageSet,
    opened_ns: i64,
}

pub struct Tracee {
    pub pid: Pid,
    parent: u32,
    /// Its user and group.
    pub ids: (u32, u32),
    /// One of its threads. The first may have ended, and then `/proc` shows nothing under its id.
    pub thread: Pid,
    /// What it has asked to become, while an exec is under way.
    pub entering: Option<Name>,
    /// Whether it still has the memory that its parent gave it.
    is_copy: bool,
    memory: Option<File>,
    /// Its root folder, as it was a moment ago.
    root: Option<Vec<u8>>,
    /// Where it has files mapped, and perhaps more.
    mapped: Vec<Range<u64>>,
    sampled_ns: i64,
    uses: HashMap<Name, Use>,
}

impl Tracee {
    pub fn new(pid: Pid, status: &Fields, log: &mut Log) -> Self {
        let tracee = Self {
            pid,
            parent: status.first("PPid").unwrap_or(0),
            ids: ids(status),
            thread: pid,
            entering: None,
            is_copy: true,
            memory: None,
            root: None,
            mapped: Vec::new(),
            sampled_ns: log.now_ns(),
            uses: HashMap::default(),
        };
        log.add(tracee.event(Op::Fork, Name::default(), log));
        tracee
    }

    pub fn enter(&mut self, call: &Call, log: &mut Log) {
        match call {
            Call::LookUp(path) => {
                if let Some(path) = self.asked(*path, log) {
                    self.note(Op::Lookup, &path, 0, log);
                }
            }
            Call::Exec(path) => {
                self.entering = Some(self.asked(*path, log).unwrap_or_default());
                if let Some(path) = self.entering.clone().filter(|it| !it.is_empty()) {
                    if !self.is_copy && path.as_path().exists() {
                        self.sample(EVERYWHERE, log);
                    }
                    log.add(self.event(Op::Launch, path, log));
                }
            }
            Call::Unmap(gone) if self.mapped.iter().any(|it| overlap(it, gone)) => {
                self.sample(gone.clone(), log);
            }
            Call::Lease(fd) => {
                let file = self.file(*fd, log);
                log.leased.extend(file);
            }
            _ => {}
        }
    }

    pub fn leave(&mut self, call: &Call, result: i64, log: &mut Log) -> Option<()> {
        match (call, result) {
            (Call::Open(path), ..0) => {
                let path = self.asked(*path, log)?;
                self.note(Op::Open, &path, -result as i32, log);
            }
            (Call::Open(path), fd) => {
                let (asked, file) = (self.asked(*path, log)?, self.file(fd as i32, log)?);
                if asked != file {
                    self.note(Op::Lookup, &asked, 0, log);
                }
                self.note(Op::Open, &file, 0, log);
            }
            (Call::Read(fd, position), 1..) => self.read(*fd, *position, result as u64, log)?,
            (Call::List(fd), 0..) => {
                let folder = self.file(*fd, log)?;
                self.note(Op::List, &folder, 0, log);
            }
            (Call::Map(length), 0..) => self.mapped.push(result as u64..result as u64 + length),
            (Call::Exec(_), _) => self.entering = None,
            (Call::ChangeRoot, _) => self.root = None,
            _ => {}
        }
        Some(())
    }

    /// Whether the program that it is entering gives rights, which it would not under a tracer.
    pub fn gains_rights(&self) -> bool {
        let Some(path) = self.entering.as_ref().map(Name::as_path) else {
            return false;
        };
        let has_capabilities =
            || rustix::fs::getxattr(path, "security.capability", &mut [0_u8; 64]).is_ok();
        path.metadata().is_ok_and(|it| {
            it.mode() & libc::S_ISUID != 0 && it.uid() != self.ids.0
                || it.mode() & libc::S_ISGID != 0 && it.gid() != self.ids.1
                || self.ids.0 != 0 && has_capabilities()
        })
    }

    /// Whether `fd` is a `status` of `/proc`, which shows a thread's affinity.
    pub fn is_status(&self, fd: i32, log: &mut Log) -> bool {
        log.has_seen_status
            && (self.link(&format!("fd/{fd}"), log)).is_some_and(|it| it.ends_with(STATUS))
    }

    /// To be called first after an exec, which a change of user is usually followed by.
    pub fn renew_ids(&mut self) {
        self.ids = Fields::read(self.pid, "status").map_or(self.ids, |it| ids(&it));
    }

    pub fn become_program(&mut self, log: &mut Log) -> Option<()> {
        (self.is_copy, self.memory) = (false, None);
        self.uses.clear();
        let asked = self.entering.take().unwrap_or_default();
        let program = Name::new(&self.link("exe", log)?);
        log.kind(&program);
        match script(&asked) {
            Some(script) => {
                log.kind(&script);
                self.note(Op::Exec, &script, 0, log);
                self.used(Op::Read, &script, 0..PAGE_BYTES, log.now_ns(), log);
                self.note(Op::Open, &program, 0, log);
            }
            None => self.note(Op::Exec, &program, 0, log),
        }
        self.sampled_ns = log.now_ns();
        self.sample(EVERYWHERE, log);
        Some(())
    }

    /// Logs the mapped pages among `addresses` that have been touched since the last time.
    pub fn sample(&mut self, addresses: Range<u64>, log: &mut Log) {
        let Ok(table) = File::open(format!("/proc/{}/pagemap", self.thread)) else {
            return;
        };
        let (mappings, now_ns) = (process::mappings(self.thread), log.now_ns());
        for mapping in mappings
            .iter()
            .filter(|it| overlap(&it.addresses, &addresses))
        {
            let path = Name::new(&mapping.path);
            let Kind::Regular { size } = log.kind(&path) else {
                continue;
            };
            // Too early does less harm than too late.
            let opened_ns = self.uses.get(&path).map_or(0, |it| it.opened_ns);
            for bytes in pagemap::touched(&table, mapping, size) {
                self.used(Op::Fault, &path, bytes, opened_ns.max(self.sampled_ns), log);
            }
        }
        self.mapped = mappings.into_iter().map(|it| it.addresses).collect();
        if addresses == EVERYWHERE {
            // Another process can change its root too.
            (self.sampled_ns, self.root) = (now_ns, None);
        }
    }

    pub fn end(self, log: &mut Log) {
        log.add(self.event(Op::Exit, Name::default(), log));
    }

    fn read(&mut self, fd: i32, position: Position, length: u64, log: &mut Log) -> Option<()> {
        let file = self.file(fd, log)?;
        let facts = Fields::read(self.thread, &format!("fdinfo/{fd}"))?;
        let flags = i32::from_str_radix(facts.words("flags").next()?, 8).ok()?;
        let start = match position {
            _ if flags & libc::O_DIRECT != 0 => return None,
            Position::At(offset) => offset,
            Position::Current => facts.first::<u64>("pos")?.checked_sub(length)?,
            Position::Behind(address) => {
                let mut end = [0; 8];
                self.memory(log)?.read_exact_at(&mut end, address).ok()?;
                u64::from_ne_bytes(end).checked_sub(length)?
            }
        };
        self.used(Op::Read, &file, start..start + length, log.now_ns(), log);
        Some(())
    }

    fn note(&mut self, op: Op, path: &Name, errno: i32, log: &mut Log) {
        let event = self.event(op, path.clone(), log);
        let known = self.uses.entry(path.clone()).or_default();
        if op == Op::Open {
            known.opened_ns = event.time_ns;
        }
        if !known.ops.contains(&(op, errno)) {
            known.ops.push((op, errno));
            log.add(Event { errno, ..event });
        }
    }

    fn used(&mut self, op: Op, path: &Name, bytes: Range<u64>, time_ns: i64, log: &mut Log) {
        let known = &mut self.uses.entry(path.clone()).or_default().pages;
        let pages = Pages::holding(&bytes);
        let new: Vec<Pages> = known.missing(pages).collect();
        if !new.is_empty() {
            known.insert(pages);
        }
        for run in new {
            log.add(Event {
                time_ns,
                offset: run.byte_range().start,
                length: run.bytes(),
                ..self.event(op, path.clone(), log)
            });
        }
    }

    fn event(&self, op: Op, path: Name, log: &Log) -> Event {
        Event {
            time_ns: log.now_ns(),
            op,
            pid: self.pid.as_raw_pid() as u32,
            tid: self.thread.as_raw_pid() as u32,
            ppid: self.parent,
            path,
            ..Event::default()
        }
    }

    /// The regular file or folder behind `fd`.
    fn file(&self, fd: i32, log: &mut Log) -> Option<Name> {
        let path = Name::new(&self.link(&format!("fd/{fd}"), log)?);
        log.has_seen_status |= path.as_bytes().ends_with(STATUS);
        let is_special = ["/proc/", "/sys/", "/dev/"]
            .iter()
            .any(|it| path.as_bytes().starts_with(it.as_bytes()));
        (!is_special && log.kind(&path) != Kind::Other).then_some(path)
    }

    /// The absolute form of a path that it has passed, with no link resolved.
    fn asked(
        &mut self,
        PathArgument { folder, address }: PathArgument,
        log: &mut Log,
    ) -> Option<Name> {
        let mut text = [0; libc::PATH_MAX as usize];
        let memory = self.memory(log)?;
        // Most paths are short, and copying takes time.
        let end = [256, text.len()].into_iter().find_map(|most| {
            let length = memory.read_at(&mut text[..most], address).ok()?;
            text[..length].iter().position(|&byte| byte == 0)
        })?;
        let (start, rest) = match (&text[..end], folder) {
            ([], _) => return None,
            ([b'/', rest @ ..], _) => {
                self.root = self.root.take().or_else(|| self.link("root", log));
                (self.root.clone()?, rest)
            }
            (rest, libc::AT_FDCWD) => (self.link("cwd", log)?, rest),
            (rest, _) => (self.link(&format!("fd/{folder}"), log)?, rest),
        };
        Some(Name::new(
            &[start.strip_suffix(b"/").unwrap_or(&start), b"/", rest].concat(),
        ))
    }

    fn link(&self, name: &str, log: &mut Log) -> Option<Vec<u8>> {
        let target = process::link(self.thread, name);
        log.was_refused |= target
            .as_ref()
            .is_err_and(|it| it.kind() == ErrorKind::PermissionDenied);
        target.ok()?
    }

    fn memory(&mut self, log: &mut Log) -> Option<&File> {
        if self.memory.is_none() {
            let opened = File::open(format!("/proc/{}/mem", self.thread));
            log.was_refused |= opened
                .as_ref()
                .is_err_and(|it| it.kind() == ErrorKind::PermissionDenied);
            self.memory = opened.ok();
        }
        self.memory.as_ref()
    }
}

fn ids(status: &Fields) -> (u32, u32) {
    (
        status.first("Uid").unwrap_or(0),
        status.first("Gid").unwrap_or(0),
    )
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

/// The resolved form of `path`, if it is a script.
fn script(path: &Name) -> Option<Name> {
    let mut mark = [0; 2];
    File::open(path.as_path())
        .ok()?
        .read_exact(&mut mark)
        .ok()?;
    let resolved = (&mark == b"#!").then(|| path.as_path().canonicalize())?;
    Some(Name::new(resolved.ok()?.as_os_str().as_bytes()))
}
