//! Keeps the probe on the cgroup at a path. A service that restarts gets a new one there.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use aya::maps::{Array, MapData};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::retry_on_intr;
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities, set_no_new_privs};

use super::programs::Failure;

/// Its thread ends when this is dropped.
pub(super) struct Follower {
    _alive: PipeWriter,
}

struct Watch {
    path: PathBuf,
    /// That of the hierarchy.
    device: u64,
    id: u64,
    map: Array<MapData, u64>,
    changes: OwnedFd,
}

impl Follower {
    /// Puts the id of the cgroup at `path` into `map`, now and whenever it changes.
    pub(super) fn start(path: &Path, map: Array<MapData, u64>) -> Result<Self, Failure> {
        let mut watch = Watch {
            path: path.canonicalize()?,
            device: path.metadata()?.dev(),
            id: 0,
            map,
            changes: inotify::init(CreateFlags::CLOEXEC)?,
        };
        watch.update()?;
        let (dropped, alive) = io::pipe()?;
        let thread = std::thread::Builder::new().name("cgroup".into());
        thread.spawn(move || {
            let none = CapabilitySets {
                effective: CapabilitySet::empty(),
                permitted: CapabilitySet::empty(),
                inheritable: CapabilitySet::empty(),
            };
            let _never_refused = set_no_new_privs(true).and(set_capabilities(None, none));
            if let Err(error) = watch.run(&dropped) {
                let path = watch.path.display();
                log::warn!("cannot follow the cgroup {path} if it is made again: {error}");
            }
        })?;
        Ok(Self { _alive: alive })
    }
}

impl Watch {
    fn run(&mut self, dropped: &PipeReader) -> Result<(), Failure> {
        loop {
            let mut ready = [
                PollFd::new(dropped, PollFlags::IN),
                PollFd::new(&self.changes, PollFlags::IN),
            ];
            retry_on_intr(|| poll(&mut ready, None))?;
            if !ready[0].revents().is_empty() {
                return Ok(());
            }
            rustix::io::read(&self.changes, &mut [0; 4096])?;
            if self.update()? {
                log::info!("watching the new cgroup at {}", self.path.display());
            }
        }
    }

    /// Says whether the cgroup is another than before.
    fn update(&mut self) -> Result<bool, Failure> {
        let id_of = |path: &Path| {
            let status = path.metadata().ok();
            status
                .filter(|it| it.dev() == self.device)
                .map(|it| it.ino())
        };
        // The folders above may be made again too. From the top down, no new one is missed.
        let above: Vec<&Path> = self.path.ancestors().skip(1).collect();
        for folder in above.into_iter().rev().filter(|it| id_of(it).is_some()) {
            let flags = WatchFlags::CREATE | WatchFlags::MOVED_TO;
            match inotify::add_watch(&self.changes, folder, flags) {
                Ok(_) | Err(rustix::io::Errno::NOENT) => {}
                Err(error) => return Err(error.into()),
            }
        }
        let Some(id) = id_of(&self.path).filter(|&id| id != self.id) else {
            return Ok(false);
        };
        self.map.set(0, id, 0)?;
        self.id = id;
        Ok(true)
    }
}
