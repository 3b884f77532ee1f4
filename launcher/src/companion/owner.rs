//! The process that becomes the command, as the one beside it sees it.

use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{self, Pid, PidfdFlags};

pub struct Owner {
    pub pid: Pid,
    /// The files that it had open for reading before it became the command.
    pub inherited: Vec<Vec<u8>>,
    fd: Option<OwnedFd>,
}

impl Owner {
    pub fn new(pid: Pid, inherited: Vec<Vec<u8>>) -> Self {
        let fd = process::pidfd_open(pid, PidfdFlags::empty()).ok();
        Self { pid, inherited, fd }
    }

    pub fn has_ended(&self) -> bool {
        match &self.fd {
            Some(fd) => {
                poll(
                    &mut [PollFd::new(fd, PollFlags::IN)],
                    Some(&Timespec::default()),
                ) == Ok(1)
            }
            None => process::test_kill_process(self.pid) == Err(Errno::SRCH),
        }
    }

    pub fn wait_for_end(&self) {
        /// How often it is looked for, where the kernel cannot tell of its end.
        const POLL: Duration = Duration::from_millis(20);
        while !self.has_ended() {
            match &self.fd {
                Some(fd) => drop(poll(&mut [PollFd::new(fd, PollFlags::IN)], None)),
                // The end of the first process is that of its whole namespace.
                None if self.pid.is_init() => std::thread::sleep(Duration::MAX),
                None => std::thread::sleep(POLL),
            }
        }
    }
}
