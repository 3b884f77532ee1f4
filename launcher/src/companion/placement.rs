//! Whose child the companion is. Someone must reap it, and that must not be the command.

use std::fs::read_link;
use std::io;

use rustix::process::{self, Pid};

use super::child::{exit, fork, reap};
use super::{Link, Owner, isolate};
use crate::process::{Fields, children, is_visible};

/// The kernel's fixed name for the namespace that the machine boots in.
const FIRST_NAMESPACE: &str = "pid:[4026531836]";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placement {
    /// A grandchild whose parent ends at once, so that the first process adopts it.
    Orphan,
    /// The command would adopt an orphan itself. So the child between them stays, asleep, as long
    /// as the command does. It has no exit signal, which hides it from `wait`.
    Kept,
    /// The command has entered a container, as by `docker exec`. Its parent is outside and reaps,
    /// which the container's first process may not.
    Sibling,
    /// The first process is known to leave zombies. So the prefetcher is a child that does what it
    /// can before the command starts.
    Before,
}

impl Placement {
    pub fn choose() -> Result<Self, &'static str> {
        let namespace = read_link("/proc/self/ns/pid").ok();
        // The link is there, but leads nowhere, until the new namespace has its first process.
        let for_children = "/proc/self/ns/pid_for_children";
        if read_link(for_children).ok() != namespace
            && std::fs::symlink_metadata(for_children).is_ok()
        {
            return Err(
                "it would run in the PID namespace that is meant for the command's children",
            );
        }
        let is_subreaper = process::child_subreaper().is_ok_and(|it| it.is_some());
        Ok(if process::getpid().is_init() {
            Self::Kept
        } else if process::getppid().is_none() {
            Self::Sibling
        } else if is_subreaper {
            Self::Kept
        } else if namespace.is_some_and(|it| it.as_os_str() != FIRST_NAMESPACE) && leaves_zombies()
        {
            Self::Before
        } else {
            Self::Orphan
        })
    }

    /// As [`fork`], but the child has no exit signal, or is a sibling.
    pub fn fork(self) -> io::Result<Option<Pid>> {
        let flags = if self == Self::Sibling {
            libc::CLONE_PARENT
        } else {
            0
        };
        // SAFETY: nothing is shared, and with no other thread the child may do anything.
        match unsafe {
            libc::syscall(
                libc::SYS_clone,
                flags as usize,
                0_usize,
                0_usize,
                0_usize,
                0_usize,
            )
        } {
            ..0 => Err(io::Error::last_os_error()),
            pid => Ok(Pid::from_raw(pid as i32)),
        }
    }

    /// To be called in that child. It returns only in the companion.
    pub fn descend(self, owner: Pid, link: Link) -> Link {
        if matches!(self, Self::Sibling | Self::Before) {
            return link;
        }
        match fork() {
            Ok(None) => return link,
            Ok(Some(companion)) if self == Self::Kept => {
                drop(link);
                let _ = process::chdir("/");
                isolate::become_nobody();
                reap(companion);
            }
            Ok(Some(_)) => exit(0),
            Err(error) => link.fail(&format!("cannot start the prefetcher: {error}")),
        }
        if self == Self::Kept {
            Owner::new(owner, Vec::new()).wait_for_end();
        }
        exit(0)
    }
}

fn leaves_zombies() -> bool {
    let is_zombie = |pid| Fields::read(pid, "status").and_then(|it| it.first("State")) == Some('Z');
    is_visible() && children(Pid::INIT).into_iter().any(is_zombie)
}
