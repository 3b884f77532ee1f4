//! A FUSE server that takes requests and never answers them.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use fuser::{BackgroundSession, Filesystem, ReplyEntry, Request};
use rustix::mount::{UnmountFlags, unmount};

use crate::common::{MIB, needs_fuse, needs_root, wait_until, wait_until_loaded};
use crate::setup::Setup;

/// Dropping a reply answers it with an error.
struct Stalled(Arc<Mutex<Vec<ReplyEntry>>>);

impl Filesystem for Stalled {
    fn lookup(&mut self, _: &Request<'_>, _: u64, _: &OsStr, reply: ReplyEntry) {
        self.0.lock().unwrap().push(reply);
    }
}

pub struct HungMount {
    path: PathBuf,
    unanswered: Arc<Mutex<Vec<ReplyEntry>>>,
    _session: BackgroundSession,
}

impl HungMount {
    pub fn mount(path: PathBuf) -> Self {
        let unanswered = Arc::default();
        let _session = fuser::spawn_mount2(Stalled(Arc::clone(&unanswered)), &path, &[]).unwrap();
        Self {
            path,
            unanswered,
            _session,
        }
    }

    pub fn wait_for_a_stuck_lookup(&self) {
        wait_until("a look-up to get stuck", || {
            !self.unanswered.lock().unwrap().is_empty()
        });
    }
}

impl Drop for HungMount {
    fn drop(&mut self) {
        // The session's own attempt fails while a look-up is under way.
        let _ = unmount(&self.path, UnmountFlags::DETACH | UnmountFlags::FORCE);
        self.unanswered.lock().unwrap().clear();
    }
}

#[test]
fn a_hung_mount_delays_neither_other_mounts_nor_shutdown() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::new();
    let mut files: Vec<_> = (0..100)
        .map(|number| setup.cold_file(&format!("hung/{number}"), 1))
        .collect();
    files.push(setup.cold_file("healthy", MIB));
    let table = setup.table(
        "table",
        &files.iter().map(|file| file.as_path()).collect::<Vec<_>>(),
    );
    let hung = HungMount::mount(setup.path("hung"));

    let mut agent = setup.agent(&table);
    let _launch = setup.launch("");
    hung.wait_for_a_stuck_lookup();
    wait_until_loaded(&files[100]);
    assert!(setup.counter("queued") > 0);
    agent.stop();
}
