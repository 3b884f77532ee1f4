//! A FUSE server that takes requests and never answers them.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::{Arc, Mutex};

use fuser::{Filesystem, ReplyEntry, Request};

use crate::common::{needs, needs_root, wait_until};
use crate::rig::{MIB, Rig, wait_until_cached};

/// Dropping a reply answers it with an error.
pub struct Stalled(pub Arc<Mutex<Vec<ReplyEntry>>>);

impl Filesystem for Stalled {
    fn lookup(&mut self, _: &Request<'_>, _: u64, _: &OsStr, reply: ReplyEntry) {
        self.0.lock().unwrap().push(reply);
    }
}

pub struct Release(pub Arc<Mutex<Vec<ReplyEntry>>>);

impl Drop for Release {
    fn drop(&mut self) {
        self.0.lock().unwrap().clear();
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
    let unanswered = Arc::default();
    let _mount =
        fuser::spawn_mount2(Stalled(Arc::clone(&unanswered)), rig.path("hung"), &[]).unwrap();
    let _release = Release(Arc::clone(&unanswered));

    let mut agent = rig.agent(&table);
    let _launch = rig.launch("");
    wait_until("the agent to get stuck", || {
        !unanswered.lock().unwrap().is_empty()
    });
    wait_until_cached(&files[100]);
    assert!(rig.figure("queued") > 0);
    agent.stop();
}
