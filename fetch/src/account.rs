//! Who answers for a process, so that quotas do not multiply with subordinate ids.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};

use engine::user::ROOT;
use rustix::net::UCred;

/// All processes that cannot be examined share this account.
const UNKNOWN: u32 = u32::MAX;

/// The user who made the outermost user namespace of `peer`. Without one, or if root made it, it is
/// the peer's own user.
pub fn account_of(peer: UCred) -> u32 {
    let uid = peer.uid.as_raw();
    if uid == ROOT || uid == rustix::process::geteuid().as_raw() {
        return uid;
    }
    match namespace_owner(peer.pid.as_raw_pid()) {
        Ok(ROOT) => uid,
        Ok(owner) => owner,
        Err(_) => UNKNOWN,
    }
}

fn namespace_owner(pid: i32) -> io::Result<u32> {
    let (mut namespace, mut owner) = (File::open(format!("/proc/{pid}/ns/user"))?, ROOT);
    loop {
        // SAFETY: this request takes no argument. The kernel refuses it for our own namespace.
        let parent = unsafe { libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_PARENT) };
        if parent < 0 {
            return Ok(owner);
        }
        // SAFETY: the call has just returned this descriptor, and nothing else owns it.
        let parent = unsafe { File::from_raw_fd(parent) };
        // SAFETY: this request writes one id, and `owner` outlives the call.
        if unsafe {
            libc::ioctl(
                namespace.as_raw_fd(),
                libc::NS_GET_OWNER_UID,
                &raw mut owner,
            )
        } < 0
        {
            return Err(io::Error::last_os_error());
        }
        namespace = parent;
    }
}
