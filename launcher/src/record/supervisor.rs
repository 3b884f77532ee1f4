//! `--record`: this process stays as the parent of the command and of its tracer.
//!
//! So it can stop a server, which the first process of a container could not be made to do, and
//! its status can say that no pack was written.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::time::{Duration, Instant};

use rustix::fs::{Access, access};
use rustix::process::{self, Pid, Signal, WaitOptions};

use super::{Limits, Tracer};
use crate::companion::{Answer, Link, block_signals, fork, make_room, run_and_exit};
use crate::signals::{PASSED_ON, is_typed, shell_code};
use crate::{Launch, command, replay, say};

/// The status when no pack could be made, as `env` and `timeout` have it for their own failures.
const FAILED: u8 = 125;
/// How long a command that is being stopped has between SIGTERM and SIGKILL, as in Docker.
const GRACE: Duration = Duration::from_secs(10);

/// Runs the command and writes its pack. Returns the status to end with.
pub fn supervise(launch: &Launch, pack: &Path, limit: Option<Duration>) -> u8 {
    let checked = check_destination(pack).and_then(|()| replay::open_root(launch));
    let started = checked.and_then(|_| {
        start(launch, pack, limit).map_err(|error| format!("cannot start a process: {error}"))
    });
    match started {
        Ok(children) => children.wait(limit),
        Err(problem) => {
            say(&format!("cannot record: {problem}"));
            FAILED
        }
    }
}

/// The command may run for long, so this comes first.
fn check_destination(pack: &Path) -> Result<(), String> {
    let name = pack.display();
    if pack.file_name().is_none_or(|_| pack == Path::new("-")) {
        return Err(format!(
            "`{name}` is not the name of a file; give one for the pack"
        ));
    }
    if pack
        .metadata()
        .is_ok_and(|it| !it.is_file() || it.len() > 0)
        && !store::pack::is_pack(pack)
    {
        return Err(format!(
            "{name} exists and is not a pack, so it is not replaced; remove it, or choose another name"
        ));
    }
    let folder = Path::new(".").join(pack).with_file_name(".");
    access(&folder, Access::WRITE_OK).map_err(|error| {
        format!("cannot write the pack {name}: {error}; choose a folder that exists and is yours")
    })
}

fn start(launch: &Launch, pack: &Path, limit: Option<Duration>) -> io::Result<Children> {
    let (for_command, for_tracer) = Link::pair()?;
    let mask = block_signals();
    // So that all which the command starts can be found, and stopped.
    let _ = process::set_child_subreaper(Some(process::getpid()));
    let Some(command) = fork()? else {
        drop(for_tracer);
        run_and_exit(|| {
            let _ = process::set_parent_process_death_signal(Some(Signal::KILL));
            if for_command.wait(None) != Answer::Traced {
                return FAILED;
            }
            // SAFETY: the set is a valid one.
            unsafe { libc::sigprocmask(libc::SIG_SETMASK, &raw const mask, std::ptr::null_mut()) };
            command::execute(&launch.command)
        })
    };
    drop(for_command);
    // SAFETY: the default is no function. If the signal were ignored, no status would be kept.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    let Some(tracer) = fork()? else {
        run_and_exit(|| match trace(command, &for_tracer, launch, pack, limit) {
            Ok(()) => 0,
            Err(problem) => {
                say(&problem);
                FAILED
            }
        })
    };
    Ok(Children {
        command: (command, None),
        tracer: (tracer, None),
    })
}

fn trace(
    command: Pid,
    link: &Link,
    launch: &Launch,
    pack: &Path,
    limit: Option<Duration>,
) -> Result<(), String> {
    let cannot = |why| format!("cannot record: {why}");
    make_room(link.as_fd());
    let tracer = Tracer::attach(command, link).map_err(cannot)?;
    link.ready();
    let limits = Limits {
        longest: limit.unwrap_or(Duration::MAX),
        quiet: Duration::MAX,
    };
    let recording = tracer.record(limits, &launch.root).map_err(cannot)?;
    recording.gaps.into_iter().for_each(say);
    store::pack::save(&recording.pack, pack)
        .map(drop)
        .map_err(|error| error.to_string())
}

/// Each with its status, once it has ended.
struct Children {
    command: (Pid, Option<u8>),
    tracer: (Pid, Option<u8>),
}

impl Children {
    fn wait(mut self, limit: Option<Duration>) -> u8 {
        let deadline = limit.map(|it| Instant::now() + it);
        while self.reap() {
            // The tracer has the same limit, and the pack should not hold the command's shutdown.
            let deadline = deadline.filter(|_| self.tracer.1.is_some());
            match (self.command.1, self.tracer.1) {
                (Some(_), Some(_)) => break,
                (None, Some(status)) if deadline.is_some_and(|it| it <= Instant::now()) => {
                    self.stop_all();
                    return status;
                }
                _ => self.pass_on_signal(deadline),
            }
        }
        match (self.command.1, self.tracer.1) {
            (Some(status @ 1..), _) => status,
            (_, Some(0)) => 0,
            _ => FAILED,
        }
    }

    fn stop_all(&mut self) {
        for signal in [Signal::TERM, Signal::KILL] {
            let all = crate::process::family(process::getpid())
                .into_iter()
                .skip(1);
            let command = self.command.1.is_none().then_some(self.command.0);
            let others = all.filter(|&it| Some(it) != command);
            for pid in command.into_iter().chain(others) {
                let _has_ended = process::kill_process(pid, signal);
            }
            let deadline = Instant::now() + GRACE;
            while self.reap() && Instant::now() < deadline {
                self.pass_on_signal(Some(deadline));
            }
        }
    }

    /// Returns whether any child is left.
    fn reap(&mut self) -> bool {
        loop {
            match process::wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) => {
                    let code = shell_code(ExitStatus::from_raw(status.as_raw()));
                    let known = [&mut self.command, &mut self.tracer].into_iter();
                    known
                        .filter(|it| it.0 == pid)
                        .for_each(|it| it.1 = Some(code));
                }
                answer => return answer.is_ok(),
            }
        }
    }

    /// Returns after one signal, which may tell of a child's end, or at the `deadline`.
    fn pass_on_signal(&self, deadline: Option<Instant>) {
        let left = deadline.map_or(GRACE, |it| it.saturating_duration_since(Instant::now()));
        let timeout = libc::timespec {
            tv_sec: left.as_secs() as _,
            tv_nsec: left.subsec_nanos().into(),
        };
        // SAFETY: the structures are plain data. The command has not been reaped, so its id is its own.
        unsafe {
            let (mut set, mut info): (libc::sigset_t, libc::siginfo_t) = std::mem::zeroed();
            for signal in PASSED_ON.into_iter().chain([libc::SIGCHLD, libc::SIGTSTP]) {
                libc::sigaddset(&raw mut set, signal);
            }
            let signal = libc::sigtimedwait(&raw const set, &raw mut info, &raw const timeout);
            if signal == libc::SIGTSTP {
                libc::raise(libc::SIGSTOP);
            } else if PASSED_ON.contains(&signal)
                && !is_typed(signal, &info)
                && self.command.1.is_none()
            {
                libc::kill(self.command.0.as_raw_pid(), signal);
            }
        }
    }
}
