//! When to kill. Writing takes so little of the time that a clock alone would seldom hit it.

use std::fs;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// Whichever comes first, counted from the start of the process.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub time: Duration,
    /// Of files being created, written, renamed or removed.
    pub changes: usize,
    /// Whether programs are launched meanwhile, which makes the service write sooner.
    pub has_launches: bool,
}

impl Moment {
    pub fn at_a_change(random: &mut Rng) -> Self {
        Self {
            time: Duration::from_secs(8),
            changes: random.usize(1..16),
            has_launches: true,
        }
    }

    /// Some come during the start, and some around the `stated` loss, which is when most is at stake.
    pub fn any(random: &mut Rng, stated: Duration) -> Self {
        let (share, has_launches) = (random.f64(), random.bool());
        let (time, has_launches) = match random.u8(..20) {
            0..8 => return Self::at_a_change(random),
            8..12 => (Duration::from_secs(2).mul_f64(share), has_launches),
            12..19 => (Duration::from_secs(10).mul_f64(share), has_launches),
            _ => (stated.mul_f64(0.8 + share / 2.0), false),
        };
        Self {
            time,
            changes: usize::MAX,
            has_launches,
        }
    }
}

/// Counts the changes in a tree.
pub struct Changes {
    top: PathBuf,
    inotify: OwnedFd,
    pub count: usize,
}

impl Changes {
    pub fn below(top: &Path) -> Self {
        let changes = Self {
            top: top.to_owned(),
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).unwrap(),
            count: 0,
        };
        changes.watch();
        changes
    }

    fn watch(&self) {
        let flags = WatchFlags::CREATE | WatchFlags::MODIFY | WatchFlags::MOVED_TO;
        for folder in tree(&self.top).iter().filter(|it| it.is_dir()) {
            inotify::add_watch(&self.inotify, folder, flags | WatchFlags::DELETE).unwrap();
        }
    }

    /// Returns at the next change, or after `time`.
    pub fn wait(&mut self, time: Duration) {
        let ready = &mut [PollFd::new(&self.inotify, PollFlags::IN)];
        let _interrupted = poll(ready, Timespec::try_from(time).ok().as_ref());
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(change) = reader.next() {
            self.count += 1;
            if change.events().contains(inotify::ReadFlags::ISDIR) {
                self.watch();
            }
        }
    }
}

/// `top`, and all below it.
pub fn tree(top: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(top).into_iter().flatten().flatten();
    let below = entries.flat_map(|entry| tree(&entry.path()));
    below.chain([top.to_owned()]).collect()
}
