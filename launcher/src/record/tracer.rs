//! Follows a command's threads from stop to stop, until the recording is over.

use std::ffi::c_int;
use std::ops::ControlFlow::{self, Break, Continue};
use std::path::Path;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use rustix::process::{Pid, getegid, geteuid};

use super::affinity::Affinity;
use super::calls::Call;
use super::log::{Log, Recording};
use super::ptrace::{self, CallStop, Stop};
use super::tracee::{EVERYWHERE, Tracee};
use crate::companion::Link;
use crate::process::{self, Fields};

/// Page tables are read this often, which gives the order in which mapped pages are needed. Reading
/// them takes at most one in so many parts of the time.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(10);
const SAMPLING_DIVISOR: u32 = 40;
/// The next stop usually comes sooner than a processor that has gone idle would wake for it.
const SPIN: Duration = Duration::from_micros(200);

/// When a recording ends, if the command has not.
#[derive(Clone, Copy)]
pub struct Limits {
    pub longest: Duration,
    /// After using nothing new for this long.
    pub quiet: Duration,
}

/// Why a recording is over.
enum End {
    /// With this wait status.
    Exited(c_int),
    Limit,
    /// Tracing would change what the command does.
    InTheWay(&'static str),
    Failed(String),
}

struct Thread {
    process: Pid,
    /// The call that it is in, if that matters.
    call: Option<Call>,
    /// Whether its next stop is at the end of a call whose result does not matter.
    skips_result: bool,
}

pub struct Tracer {
    command: Pid,
    /// Whether the launcher has become the command.
    has_started: bool,
    threads: HashMap<Pid, Thread>,
    tracees: HashMap<Pid, Tracee>,
    log: Log,
    affinity: Affinity,
    /// The user and group by which this thread's access to files is checked.
    ids: (u32, u32),
}

impl Tracer {
    /// `command` waits at the other end of `link`.
    pub fn attach(command: Pid, link: &Link) -> Result<Self, String> {
        if !process::is_visible() {
            return Err("/proc is not mounted for this PID namespace".into());
        }
        if !link.ask_to_trace() {
            return Err("the command has not waited".into());
        }
        ptrace::seize(command).map_err(|error| {
            format!("ptrace is refused ({error}), as it is under a debugger, an emulator, a strict seccomp profile or kernel.yama.ptrace_scope above 1")
        })?;
        Ok(Self {
            command,
            has_started: false,
            threads: HashMap::default(),
            tracees: HashMap::default(),
            log: Log::new(),
            affinity: Affinity::default(),
            ids: own_ids(),
        })
    }

    /// Afterwards the command is held, even at its exit, until this process ends. So the pack can be
    /// saved before anyone learns of that exit, and before it ends a container.
    pub fn record(mut self, limits: Limits, root: &Path) -> Result<Recording, String> {
        ptrace::interrupt_every(SAMPLE_INTERVAL);
        let end = self.follow(limits);
        ptrace::interrupt_every(Duration::ZERO);
        self.affinity.release();
        self.sample_all();
        self.act_as(own_ids());
        let (has_succeeded, gap) = match end {
            End::Failed(why) => return Err(why),
            End::InTheWay(why) if !self.has_started => return Err(why.into()),
            _ if !self.has_started => return Err("the command has not run".into()),
            End::Exited(status) => (status == 0, None),
            End::Limit => (true, None),
            End::InTheWay(why) => (true, Some(why)),
        };
        let mut recording = self.log.finish(root, has_succeeded)?;
        recording.gaps.extend(gap);
        Ok(recording)
    }

    fn follow(&mut self, limits: Limits) -> End {
        let may_spin = std::thread::available_parallelism().is_ok_and(|it| it.get() > 1);
        let began = Instant::now();
        let (mut next_sample, mut resumed) = (began, began);
        loop {
            let spins = may_spin && !self.affinity.is_shared() && resumed.elapsed() < SPIN;
            match ptrace::wait(spins) {
                Ok(None) => {}
                Ok(Some((thread, stop))) => {
                    if let Break(end) = self.handle(thread, &stop) {
                        return end;
                    }
                    ptrace::resume(thread, &stop);
                    resumed = Instant::now();
                }
                Err(error) => return End::Failed(format!("cannot wait for the command: {error}")),
            }
            let now = Instant::now();
            if now >= next_sample {
                self.affinity.release_if_old();
                self.sample_all();
                next_sample = now + SAMPLE_INTERVAL.max(now.elapsed() * SAMPLING_DIVISOR);
                if now - began >= limits.longest
                    || self.log.quiet_time() >= limits.quiet
                    || self.log.is_full()
                {
                    return End::Limit;
                }
            }
        }
    }

    fn handle(&mut self, id: Pid, stop: &Stop) -> ControlFlow<End> {
        if matches!(stop, Stop::Exit(_) | Stop::Gone(_)) {
            self.affinity.release();
        }
        if let Stop::Gone(status) = *stop {
            self.forget(id);
            return if id == self.command {
                Break(End::Exited(status))
            } else {
                Continue(())
            };
        }
        let Some(ids) = self.meet(id).map(|it| it.ids) else {
            return Continue(());
        };
        self.act_as(ids);
        let thread = self.threads.get_mut(&id).expect("it has been met");
        let (pid, log) = (thread.process, &mut self.log);
        let tracee = self.tracees.get_mut(&pid).expect("it has been met");
        match *stop {
            Stop::Call if std::mem::take(&mut thread.skips_result) => thread.call = None,
            Stop::Call => match ptrace::call(id) {
                Ok(CallStop::Entry(number, arguments)) => {
                    thread.call = Call::decode(number, arguments);
                    thread
                        .call
                        .take_if(|it| !self.has_started && !matches!(it, Call::Exec(_)));
                    thread.skips_result = matches!(thread.call, None | Some(Call::LookUp(_)));
                    thread.call.iter().for_each(|call| tracee.enter(call, log));
                    match thread.call {
                        Some(Call::Trace) => {
                            return Break(End::InTheWay(
                                "the recording ended when the command began to use ptrace itself",
                            ));
                        }
                        Some(Call::Exec(_)) if tracee.gains_rights() => {
                            self.affinity.release();
                            if pid == self.command {
                                return Break(End::InTheWay("a setuid program cannot be recorded"));
                            }
                            ptrace::detach(id);
                            self.forget(id);
                        }
                        Some(Call::Affinity | Call::ChangeRoot | Call::Exec(_)) => {
                            self.affinity.release()
                        }
                        Some(Call::Read(fd, _)) if tracee.is_status(fd, log) => {
                            self.affinity.release()
                        }
                        Some(_) => self.affinity.follow(id),
                        None => {}
                    }
                }
                Ok(CallStop::Exit(result)) => {
                    thread
                        .call
                        .take()
                        .and_then(|call| tracee.leave(&call, result, log));
                }
                Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                    return Break(End::Failed("that needs Linux 5.3 or later".into()));
                }
                Ok(CallStop::Foreign) | Err(_) => self.affinity.release(),
            },
            Stop::Exec(former) => {
                thread.call = None;
                former
                    .filter(|&it| it != id)
                    .map(|it| self.threads.remove(&it));
                tracee.renew_ids();
                let ids = tracee.ids;
                self.act_as(ids);
                self.tracees
                    .get_mut(&pid)
                    .and_then(|it| it.become_program(&mut self.log));
                self.has_started = true;
            }
            // An exec ends all other threads.
            Stop::Exit(status) if tracee.entering.is_none() => {
                let ends_alone = matches!(thread.call, Some(Call::ExitThread));
                let others = || {
                    self.threads
                        .iter()
                        .filter(|(it, thread)| thread.process == pid && **it != id)
                };
                let is_last = others().all(|(_, it)| matches!(it.call, Some(Call::ExitThread)));
                // A thread that has just been made may not have stopped yet.
                let has_unmet = || {
                    let count = Fields::read(pid, "status").and_then(|it| it.first("Threads"));
                    count > Some(1 + others().count())
                };
                if ends_alone && (!is_last || has_unmet()) {
                    return Continue(());
                }
                if pid == self.command {
                    return Break(End::Exited(status));
                }
                if self.has_started {
                    tracee.sample(EVERYWHERE, log);
                }
            }
            _ => {}
        }
        Continue(())
    }

    /// The process of the thread `id`. A new thread may stop before its creator does.
    fn meet(&mut self, id: Pid) -> Option<&Tracee> {
        let known = self.threads.get(&id).map(|it| it.process);
        let pid = match known.filter(|pid| self.tracees.contains_key(pid)) {
            Some(pid) => pid,
            None => {
                let status = Fields::read(id, "status")?;
                let process = Pid::from_raw(status.first("Tgid")?)?;
                (self.tracees.entry(process))
                    .or_insert_with(|| Tracee::new(process, &status, &mut self.log));
                self.threads.insert(
                    id,
                    Thread {
                        process,
                        call: None,
                        skips_result: false,
                    },
                );
                process
            }
        };
        let tracee = self.tracees.get_mut(&pid)?;
        tracee.thread = id;
        Some(tracee)
    }

    fn forget(&mut self, id: Pid) {
        let Some(Thread { process, .. }) = self.threads.remove(&id) else {
            return;
        };
        let is_alive =
            |it: &Thread| it.process == process && !matches!(it.call, Some(Call::ExitThread));
        if id == process {
            self.tracees
                .remove(&id)
                .into_iter()
                .for_each(|it| it.end(&mut self.log));
        } else if let Some(tracee) = self.tracees.get_mut(&process).filter(|it| it.thread == id) {
            let other = self.threads.iter().find(|(_, it)| is_alive(it));
            tracee.thread = other.map_or(process, |(&id, _)| id);
        }
    }

    fn sample_all(&mut self) {
        if !self.has_started {
            return;
        }
        let mut tracees = std::mem::take(&mut self.tracees);
        for tracee in tracees.values_mut() {
            self.act_as(tracee.ids);
            tracee.sample(EVERYWHERE, &mut self.log);
        }
        self.tracees = tracees;
    }

    /// Root in a container lacks CAP_SYS_PTRACE, and can look into another user's process only as
    /// that user.
    fn act_as(&mut self, ids: (u32, u32)) {
        if std::mem::replace(&mut self.ids, ids) != ids {
            // SAFETY: the calls have no preconditions, and change nothing if they are refused.
            unsafe {
                libc::setfsuid(ids.0);
                libc::setfsgid(ids.1);
            }
        }
    }
}

fn own_ids() -> (u32, u32) {
    (geteuid().as_raw(), getegid().as_raw())
}
