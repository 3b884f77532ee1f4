//! The process at the other end of a stream, and how a worker becomes it.
//!
//! A worker resolves names from the peer's root folder with the peer's ids, so the kernel makes
//! the same checks as for the peer itself.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;

use procfs::process::Process;
use rustix::fs::Gid;
use rustix::net::UCred;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use crate::rights::Ids;

/// The kernel's limit on a process's groups.
const MOST_GROUPS: usize = 65_536;

#[derive(Clone, Debug)]
pub struct Peer {
    pub pid: u32,
    /// Whose quotas it uses.
    pub account: u32,
    ids: Ids,
}

impl Peer {
    /// As it was when it connected.
    pub fn of(socket: &UnixStream, credentials: UCred) -> io::Result<Self> {
        let mut groups = vec![0_u32; MOST_GROUPS];
        let mut bytes = size_of_val(&groups[..]) as libc::socklen_t;
        let (level, option) = (libc::SOL_SOCKET, libc::SO_PEERGROUPS);
        // SAFETY: `groups` has room for `bytes` bytes, and both outlive the call.
        if unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                level,
                option,
                groups.as_mut_ptr().cast(),
                &raw mut bytes,
            )
        } != 0
        {
            return Err(io::Error::last_os_error());
        }
        Ok(Self {
            pid: credentials.pid.as_raw_pid() as u32,
            account: crate::account::account_of(credentials),
            ids: Ids {
                uid: credentials.uid.as_raw(),
                gid: credentials.gid.as_raw(),
                groups: groups[..bytes as usize / 4]
                    .iter()
                    .map(|&id| Gid::from_raw(id))
                    .collect(),
                reads_all: credentials.uid.is_root(),
            },
        })
    }

    /// Whether the peer may learn what a process of `uid` does.
    pub fn may_watch(&self, uid: u32) -> bool {
        self.ids.uid == 0 || self.ids.uid == uid
    }

    /// Gives the calling process, which must be a worker, the peer's rights for good. Returns the
    /// peer's root folder.
    pub fn assume(&self) -> io::Result<OwnedFd> {
        let root = self.root()?;
        self.ids.assume()?;
        let mut kept = CapabilitySet::FOWNER;
        kept.set(CapabilitySet::DAC_READ_SEARCH, self.ids.uid == 0);
        let mut sets = capabilities(None)?;
        sets.permitted &= kept;
        sets.effective = sets.permitted;
        set_capabilities(None, sets)?;
        Ok(root)
    }

    fn root(&self) -> io::Result<OwnedFd> {
        let process = Process::new(self.pid as i32).map_err(io::Error::other)?;
        let root = crate::cache::open::root_of(self.pid)?;
        // Asked afterwards, through the earlier handle, in case the id has gone to another process.
        let uid = process.status().map_err(io::Error::other)?.euid;
        self.may_watch(uid)
            .then_some(root)
            .ok_or(io::ErrorKind::PermissionDenied.into())
    }
}
