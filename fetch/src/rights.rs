//! Opening files with a user's rights, so that nothing is fetched that the user could not read,
//! and servers that refuse root still answer.
//!
//! Only a worker's file-system ids change: with the user's real id, the user could send it signals.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ffi::{c_int, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use engine::user::{ROOT, User};
use procfs::process::Process;
use rustix::fs::{Gid, Uid};
use rustix::io::Errno;
use rustix::process::{getppid, parent_process_death_signal, set_parent_process_death_signal};
use rustix::thread::{
    CapabilitySet, capabilities, set_capabilities, set_keep_capabilities, set_thread_groups,
    set_thread_res_gid, set_thread_res_uid,
};

use crate::sync::lock;

/// The processes whose groups are remembered.
const KNOWN_PROCESSES: usize = 256;
/// A process may give up rights at any time, so they are read again when they are this old.
const IDS_AGE: Duration = Duration::from_millis(2);
const READING_ALL: CapabilitySet =
    CapabilitySet::DAC_OVERRIDE.union(CapabilitySet::DAC_READ_SEARCH);
/// The group of a user who has no process left to tell it.
const NO_GROUP: u32 = 65_534;
const STACK_BYTES: usize = 64 << 10;

static KNOWN: Mutex<VecDeque<(User, Arc<Ids>, Instant)>> = Mutex::new(VecDeque::new());

thread_local! {
    /// The user and group that [`call`] takes wholly.
    static REAL_IDS: Cell<Option<(Uid, Gid)>> = const { Cell::new(None) };
}

#[derive(Clone, Debug, PartialEq)]
pub struct Ids {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<Gid>,
    /// Whether modes do not bind it, as root's do not while it has its capabilities.
    pub reads_all: bool,
}

impl Ids {
    /// Those that the user's process has now, or had when it was last there to ask.
    fn of(user: User) -> Arc<Self> {
        let latest = |is_it: &dyn Fn(User) -> bool| {
            let known = lock(&KNOWN);
            let found = known.iter().rev().find(|it| is_it(it.0));
            found.map(|it| (Arc::clone(&it.1), it.2))
        };
        let before = latest(&|it| it == user);
        if let Some((ids, _)) = before.as_ref().filter(|it| it.1.elapsed() < IDS_AGE) {
            return Arc::clone(ids);
        }
        let (now, is_root) = (Instant::now(), user.uid == ROOT);
        let earlier = || before.or_else(|| latest(&|it| it.uid == user.uid && !is_root));
        let ids = (Self::read(user).map(Arc::new)).or_else(|| Some(earlier()?.0));
        let ids = ids.unwrap_or_else(|| {
            Arc::new(Self {
                uid: user.uid,
                gid: NO_GROUP,
                groups: Vec::new(),
                reads_all: is_root,
            })
        });
        let mut known = lock(&KNOWN);
        known.retain(|it| it.0 != user);
        if known.len() >= KNOWN_PROCESSES {
            known.pop_front();
        }
        known.push_back((user, Arc::clone(&ids), now));
        ids
    }

    /// Root's process has only what it has kept. Another's gains nothing by a set-user-ID program.
    fn read(user: User) -> Option<Self> {
        let status = Process::new(user.pid as i32).ok()?.status().ok()?;
        let (uid, gid) = match user.uid {
            ROOT => (status.fuid, status.fgid),
            uid => (status.ruid == uid).then_some((uid, status.rgid))?,
        };
        Some(Self {
            uid,
            gid,
            groups: status.groups.into_iter().map(Gid::from_raw).collect(),
            reads_all: uid == ROOT && status.capeff & READING_ALL.bits() != 0,
        })
    }

    /// Makes them the calling thread's, as far as files are concerned.
    pub fn assume(&self) -> io::Result<()> {
        let (signal, parent) = (parent_process_death_signal()?, getppid());
        if rustix::process::getgroups()? != self.groups {
            set_thread_groups(&self.groups)?;
        }
        // SAFETY: these take plain numbers, and change this thread alone. They report no errors,
        // but return the id that was in force.
        let ids = unsafe {
            libc::setfsgid(self.gid);
            libc::setfsuid(self.uid);
            (
                libc::setfsuid(self.uid) as u32,
                libc::setfsgid(self.gid) as u32,
            )
        };
        if ids != (self.uid, self.gid) {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        // FOWNER opens no file, but lets the worker see what is cached and leave access times alone.
        let mut sets = capabilities(None)?;
        sets.effective |= sets.permitted & CapabilitySet::FOWNER;
        (sets.effective).set(sets.permitted & READING_ALL, self.reads_all);
        set_capabilities(None, sets)?;
        // The change of ids has cleared this.
        set_parent_process_death_signal(signal)?;
        match signal {
            Some(signal) if getppid() != parent => Ok(rustix::process::kill_process(
                rustix::process::getpid(),
                signal,
            )?),
            _ => Ok(()),
        }
    }
}

/// Those of one worker, which keeps them until it needs others.
#[derive(Debug)]
pub struct Rights {
    /// None for a worker that has only one set of rights.
    own: Option<Arc<Ids>>,
    /// None after a change that failed.
    current: Option<Arc<Ids>>,
}

impl Rights {
    pub fn new(may_change: bool) -> Self {
        let own = (may_change && rustix::process::geteuid().is_root()).then(|| {
            Arc::new(Ids {
                uid: ROOT,
                gid: rustix::process::getegid().as_raw(),
                groups: rustix::process::getgroups().unwrap_or_default(),
                reads_all: true,
            })
        });
        Self {
            current: own.clone(),
            own,
        }
    }

    /// Takes `user`'s rights, and returns whether that worked. `mounter` is the only user whom the
    /// file system answers, if there is one.
    #[must_use]
    pub fn take(&mut self, user: User, mounter: Option<(u32, u32)>) -> bool {
        let Some(own) = &self.own else {
            return true;
        };
        let ids = (user != User::default()).then(|| Ids::of(user));
        let ids = (ids.filter(|it| !it.reads_all)).unwrap_or_else(|| Arc::clone(own));
        let real = mounter.filter(|it| it.0 == ids.uid && ids.uid != ROOT);
        if self.current.as_ref() != Some(&ids) {
            self.current = ids.assume().is_ok().then_some(ids);
        }
        REAL_IDS.set(real.map(|(uid, gid)| (Uid::from_raw(uid), Gid::from_raw(gid))));
        self.current.is_some()
    }

    /// Whether `user` is root, and its process no longer has root's rights.
    pub fn has_dropped_root(&self, user: User) -> bool {
        self.own.is_some() && user.uid == ROOT && user.pid != 0 && !Ids::of(user).reads_all
    }
}

/// Makes a system call that a file system may refuse. It must neither allocate nor take a lock.
///
/// A FUSE mount without `allow_other` answers only a process that is wholly its user's. That user
/// can kill such a process, so a new one makes just this call, with our memory and descriptors.
pub fn call<T>(mut system_call: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
    let Some((uid, gid)) = REAL_IDS.get() else {
        return system_call();
    };
    in_child(0, || {
        // With capabilities that the user lacks, the process cannot be traced.
        let sets = capabilities(None)?;
        set_keep_capabilities(true)?;
        set_thread_res_gid(gid, gid, gid)?;
        set_thread_res_uid(uid, uid, uid)?;
        set_capabilities(None, sets)?;
        system_call()
    })
}

/// Makes `calls` in a new process, which has our memory and descriptors, and the further `flags` of
/// clone(2). They must neither allocate nor take a lock.
pub(crate) fn in_child<T>(
    flags: c_int,
    mut calls: impl FnMut() -> Result<T, Errno>,
) -> Result<T, Errno> {
    extern "C" fn enter(work: *mut c_void) -> c_int {
        // SAFETY: the parent passes its closure, and does not touch it until this process has ended.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
        0
    }
    let (mut answer, is_answered) = (MaybeUninit::uninit(), AtomicBool::new(false));
    let mut work = || {
        answer.write(calls());
        is_answered.store(true, Release);
    };
    let mut work: &mut dyn FnMut() = &mut work;
    let mut stack: Vec<u128> = Vec::with_capacity(STACK_BYTES / size_of::<u128>());
    let top = stack.spare_capacity_mut().as_mut_ptr_range().end;
    let flags = flags | libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_FILES;
    // SAFETY: with CLONE_VFORK the caller sleeps until the child has ended, so the child has the
    // closure and the new stack to itself. A process that is a worker has all signals blocked,
    // and a thread's handlers only write to a descriptor.
    unsafe {
        let child = libc::clone(enter, top.cast(), flags, (&raw mut work).cast());
        if child > 0 {
            libc::waitpid(child, std::ptr::null_mut(), libc::__WCLONE);
        }
    }
    match is_answered.load(Acquire) {
        // SAFETY: the child sets that only when it has written the whole answer.
        true => unsafe { answer.assume_init() },
        false => Err(Errno::INTR),
    }
}
