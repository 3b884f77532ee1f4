//! A FUSE server that takes requests and never answers them.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use fuser::{BackgroundSession, Filesystem, ReplyEntry, Request};
use rustix::mount::{UnmountFlags, unmount};

use crate::common::{needs, needs_root, wait_until};
use crate::rig::{MIB, Rig, wait_until_cached};

/// Dropping a reply answers it with an error.
struct Stalled(Arc<Mutex<Vec<ReplyEntry>>>);

impl Filesystem for Stalled {
    fn lookup(&mut self, _: &Request<'_>, _: u64, _: &OsStr, reply: ReplyEntry) {
        self.0.lock().unwrap().push(reply);
    }
}

pub struct Hung {
    path: PathBuf,
    unanswered: Arc<Mutex<Vec<ReplyEntry>>>,
    _session: BackgroundSession,
}

impl Hung {
    pub fn mount(path: PathBuf) -> Self {
        let unanswered = Arc::default();
        let _session = fuser::spawn_mount2(Stalled(Arc::clone(&unanswered)), &path, &[]).unwrap();
        Self {
            path,
            unanswered,
            _session,
        }
    }

    pub fn wait_for_a_victim(&self) {
        wait_until("a look-up to get stuck", || {
            !self.unanswered.lock().unwrap().is_empty()
        });
    }
}

impl Drop for Hung {
    fn drop(&mut self) {
        // The session's own attempt fails while a look-up is under way.
        let _ = unmount(&self.path, UnmountFlags::DETACH | UnmountFlags::FORCE);
        self.unanswered.lock().unwrap().clear();
    }
}

#[test]
fn a_hung_mount_delays_neither_other_mounts_nor_shutdown() {
    if !needs_root() || !needs(Path::new("/dev/fuse").exists(), "FUSE") {
        return;
    }
    let rig = Rig::new();
    let mut files: Vec<_> = (0..100)
        .map(|number| rig.cold_file(&format!("hung/{number}"), 1))
        .collect();
    files.push(rig.cold_file("healthy", MIB));
    let table = rig.table(
        "table",
        &files.iter().map(|file| file.as_path()).collect::<Vec<_>>(),
    );
    let hung = Hung::mount(rig.path("hung"));

    let mut agent = rig.agent(&table);
    let _launch = rig.launch("");
    hung.wait_for_a_victim();
    wait_until_cached(&files[100]);
    assert!(rig.figure("queued") > 0);
    agent.stop();
}
