//! Acts calls out as the kernel did, and reports them as the probe would have.

use engine::Name;
use engine::event::{Comm, Event, Flags, Op};
use foldhash::{HashMap, HashSet};

use super::call::{Action, At, Call, Fd, Status};
use super::merge::LogFile;
use super::task::Task;
use crate::import::text::{Clock, resolve};

/// How many descriptors a child inherits, and how many once so many tasks seem to be alive that
/// the log cannot be telling of their ends.
const INHERITED: usize = 1024;
const INHERITED_IN_A_CROWD: usize = 16;
const CROWD: usize = 2048;

#[derive(Default)]
pub(super) struct Machine {
    /// By session and thread id.
    tasks: HashMap<(usize, u32), Task>,
    /// The tasks that a spawn has made, and those of them whose spawn's line is still to come.
    born: HashSet<(usize, u32)>,
    born_early: HashSet<(usize, u32)>,
    /// The folder that each session began in.
    origins: HashMap<usize, Vec<u8>>,
    default_origin: Vec<u8>,
    /// With the session that saw it, since a name may still be relative to its origin.
    first_status: HashMap<Name, (usize, Status)>,
    status: HashMap<Name, Status>,
    events: Vec<Event>,
}

impl Machine {
    /// A machine at the beginning again, which knows what this one found out.
    pub fn restart(self, default_origin: Option<Vec<u8>>) -> Self {
        let default_origin = default_origin.unwrap_or_default();
        let mut status = HashMap::default();
        for (path, (session, first)) in self.first_status {
            let origin = self.origins.get(&session).unwrap_or(&default_origin);
            let whole = Name::new(&resolve(origin, path.as_bytes()));
            // A name was relative only before it was known in full, so that status is the first.
            if whole != path || !status.contains_key(&whole) {
                status.insert(whole, first);
            }
        }
        Self {
            origins: self.origins,
            default_origin,
            status,
            ..Self::default()
        }
    }

    pub fn act(&mut self, log_file: &LogFile, call: Call) -> impl Iterator<Item = Event> {
        // `-z` and `--status` write a call when it returns, and a child may have spoken by then.
        if let Some(tid) = call.tid
            && let Some(&spawn) = log_file.births.get(&tid)
            && let key = (log_file.session, tid)
            && !self.born.contains(&key)
            && !self.tasks.contains_key(&key)
            && tid != log_file.pid
        {
            let early = Call {
                time: call.time,
                tid: log_file.log.spawns[spawn].parent,
                comm: None,
                latency: 0,
                errno: 0,
                action: Action::Spawn(spawn),
            };
            self.carry_out(log_file, early);
            self.born_early.insert(key);
        }
        self.carry_out(log_file, call);
        self.events.drain(..)
    }

    fn carry_out(&mut self, log_file: &LogFile, call: Call) {
        let key = (log_file.session, call.tid.unwrap_or(log_file.pid));
        let ends = matches!(call.action, Action::Exit { .. });
        let task = self.tasks.remove(&key).or_else(|| {
            let origin = self
                .origins
                .get(&log_file.session)
                .unwrap_or(&self.default_origin);
            (!ends).then(|| Task::new(key.1, origin.clone()))
        });
        if let Some(mut task) = task {
            task.comm = call.comm.as_deref().map_or(task.comm, Comm::new);
            let untimed = log_file.log.clock == Clock::None;
            let blank = Event {
                time_ns: call.time,
                pid: task.pid,
                tid: key.1,
                ppid: task.ppid,
                comm: task.comm,
                latency_ns: call.latency,
                errno: call.errno,
                flags: if untimed {
                    Flags::UNTIMED
                } else {
                    Flags::empty()
                },
                ..Event::default()
            };
            Context {
                machine: self,
                log_file,
                task: &mut task,
                blank,
            }
            .act(call.action);
            if !ends {
                self.tasks.insert(key, task);
            }
        }
    }
}

/// One call of one task.
struct Context<'a> {
    machine: &'a mut Machine,
    log_file: &'a LogFile,
    task: &'a mut Task,
    /// What all events of the call have in common.
    blank: Event,
}

impl Context<'_> {
    fn act(mut self, action: Action) {
        match action {
            Action::Open {
                at,
                result,
                creates,
                directory,
                closes_on_exec,
            } => {
                let mut flags = Flags::empty();
                flags.set(Flags::CREATED, creates);
                flags.set(Flags::DIRECTORY, directory);
                self.open(&at, result, flags, closes_on_exec);
            }
            Action::Exec(at) => self.exec(&at),
            Action::Lookup(at, status) => self.look_up(&at, status),
            Action::Read { fd, offset, length } => self.transfer(Op::Read, &fd, offset, length),
            Action::Map { fd, offset, length } => self.transfer(Op::Map, &fd, Some(offset), length),
            Action::List(fd) => self.transfer(Op::List, &fd, Some(0), 0),
            Action::Write { fd, length } => self.seek(&fd, |offset| offset.saturating_add(length)),
            Action::Seek { fd, to } => self.seek(&fd, |_| to),
            Action::Duplicate {
                fd,
                to,
                closes_on_exec,
            } => {
                self.task.install(to, self.task.file(&fd), closes_on_exec);
            }
            Action::Close {
                first,
                last,
                on_exec,
            } => self.task.close(first, last, on_exec.then_some(true)),
            Action::KeepOnExec(fd) => self.task.close(fd, fd, Some(false)),
            Action::ChangeDirectory(at) => {
                self.task.folders.borrow_mut().cwd = self.task.locate(&at).into()
            }
            Action::ChangeRoot(at) => {
                self.task.folders.borrow_mut().root = self.task.locate(&at).into()
            }
            Action::Spawn(spawn) => self.spawn(spawn),
            Action::Exit { whole_process } => {
                let last = whole_process || self.blank.tid == self.task.pid;
                if last && !self.task.ended.replace(true) {
                    self.emit(Op::Exit, Name::default());
                }
            }
        }
    }

    fn emit(&mut self, op: Op, path: Name) -> &mut Event {
        let mut event = Event {
            op,
            path,
            ..self.blank.clone()
        };
        match self
            .machine
            .status
            .get(&event.path)
            .filter(|_| event.errno == 0)
        {
            Some(Status::File { size }) => event.size = Some(*size),
            Some(Status::Directory) => event.flags |= Flags::DIRECTORY,
            Some(Status::Special) => event.flags |= Flags::SPECIAL,
            None => {}
        }
        self.machine.events.push_mut(event)
    }

    /// Takes note that the task's working directory is `cwd`.
    fn learn_cwd(&mut self, cwd: &[u8]) {
        let mut folders = self.task.folders.borrow_mut();
        // Within a chroot, getcwd and `-y` disagree on what the root is.
        if !cwd.starts_with(b"/") || !folders.root.is_empty() {
            return;
        }
        if let Some(origin) = folder_of(cwd, &folders.cwd) {
            self.machine
                .origins
                .entry(self.log_file.session)
                .or_insert_with(|| origin.into());
        }
        folders.cwd = cwd.into();
    }

    fn locate(&mut self, at: &At) -> Name {
        let known = self.task.folders.borrow().cwd.clone();
        let folder = at
            .folder
            .is_cwd()
            .then(|| at.folder.clone().opened_as(&known));
        if let Some(cwd) = folder.and_then(|it| it.name) {
            self.learn_cwd(&cwd);
        }
        Name::new(&self.task.locate(at))
    }

    fn open(&mut self, at: &At, result: Option<Fd>, mut flags: Flags, closes_on_exec: bool) {
        let asked = self.locate(at);
        let Some(fd) = result.map(|it| it.opened_as(asked.as_bytes())) else {
            self.emit(Op::Open, asked);
            return;
        };
        let resolved = fd.name.as_deref().filter(|name| name.starts_with(b"/"));
        let path = resolved.map_or_else(|| asked.clone(), Name::new);
        if let Some(origin) = resolved.and_then(|resolved| folder_of(resolved, asked.as_bytes()))
            && at.folder.is_cwd()
        {
            self.machine
                .origins
                .entry(self.log_file.session)
                .or_insert_with(|| origin.into());
        }
        if path != asked && asked.as_bytes().starts_with(b"/") {
            self.emit(Op::Lookup, asked).latency_ns = 0;
        }
        flags.set(Flags::DELETED, fd.deleted);
        flags.set(Flags::SPECIAL, fd.name.is_some() && resolved.is_none());
        let event = self.emit(Op::Open, path.clone());
        event.flags |= flags;
        event.size = event.size.filter(|_| !flags.contains(Flags::CREATED));
        self.task
            .open(&fd, path, flags - Flags::CREATED, closes_on_exec);
    }

    fn exec(&mut self, at: &At) {
        let path = self.locate(at);
        let before = self.task.comm;
        if self.blank.errno == 0 {
            self.task.exec(path.as_bytes());
            self.blank.comm = self.task.comm;
        }
        let launch = self.emit(Op::Launch, path.clone());
        (launch.errno, launch.latency_ns) = (0, 0);
        // The trace's first process has no earlier name.
        if before != Comm::default() {
            launch.comm = before;
        }
        self.emit(Op::Exec, path);
    }

    fn look_up(&mut self, at: &At, status: Option<Status>) {
        let unknown_file =
            at.path.is_empty() && !at.folder.is_cwd() && self.task.file(&at.folder).is_none();
        if unknown_file {
            return;
        }
        let path = self.locate(at);
        if let Some(status) = status {
            self.machine
                .first_status
                .entry(path.clone())
                .or_insert((self.log_file.session, status));
            self.machine.status.insert(path.clone(), status);
        }
        if !at.path.is_empty() {
            self.emit(Op::Lookup, path);
        }
    }

    fn transfer(&mut self, op: Op, fd: &Fd, offset: Option<u64>, length: u64) {
        let Some(file) = self.task.file(fd) else {
            return;
        };
        let offset = offset.unwrap_or_else(|| {
            let moved = file.offset.get().saturating_add(length);
            file.offset.replace(moved).min(i64::MAX.unsigned_abs())
        });
        let event = self.emit(op, file.path.clone());
        event.flags |= file.flags;
        if fd.deleted && fd.name_with_mark().as_deref() != Some(file.path.as_bytes()) {
            event.flags |= Flags::DELETED;
        }
        (event.offset, event.length) = (offset, length);
        // A loader maps room for a whole library, which is more than its file.
        if let Some(size) = event.size.filter(|&size| op == Op::Map && size > offset) {
            event.length = length.min(size - offset);
        }
    }

    fn seek(&self, fd: &Fd, to: impl FnOnce(u64) -> u64) {
        if let Some(file) = self.task.file(fd) {
            file.offset.set(to(file.offset.get()));
        }
    }

    fn spawn(&mut self, spawn: usize) {
        let spawn = self.log_file.log.spawns[spawn];
        let Some(tid) = spawn.child else { return };
        let key = (self.log_file.session, tid);
        if self.machine.born_early.remove(&key) {
            return;
        }
        self.machine.born.insert(key);
        let inherited = match self.machine.tasks.len() {
            ..CROWD => INHERITED,
            _ => INHERITED_IN_A_CROWD,
        };
        let child = self.task.spawn(tid, spawn, inherited);
        if !spawn.thread {
            let fork = self.emit(Op::Fork, Name::default());
            (fork.pid, fork.tid, fork.ppid) = (tid, tid, child.ppid);
        }
        self.machine.tasks.insert(key, child);
    }
}

/// The folder from which the relative path `relative` leads to `absolute`, if there is one.
fn folder_of<'a>(absolute: &'a [u8], relative: &[u8]) -> Option<&'a [u8]> {
    match relative {
        [] | [b'.'] => Some(absolute),
        [b'/', ..] => None,
        _ => match absolute.strip_suffix(relative)?.strip_suffix(b"/")? {
            [] => Some(b"/"),
            folder => Some(folder),
        },
    }
}
