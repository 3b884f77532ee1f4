//! A FUSE server that takes requests and never answers them.

use std::ffi::OsStr;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use fuser::{BackgroundSession, Filesystem, MountOption, ReplyEntry, Request};
use rustix::mount::{UnmountFlags, unmount};

use crate::common::{MIB, Mount, needs_fuse, needs_root, succeeds, wait_until, wait_until_loaded};
use crate::setup::{Setup, start_agent};

/// Dropping a reply answers it with an error. The folders of a container's image are not stalled.
struct Stalled(Arc<Mutex<Vec<ReplyEntry>>>);

impl Filesystem for Stalled {
    fn lookup(&mut self, _: &Request<'_>, _: u64, name: &OsStr, reply: ReplyEntry) {
        match name.to_str() {
            Some("bin" | "old" | "etc" | "proc" | "dev") => reply.error(libc::ENOENT),
            _ => self.0.lock().unwrap().push(reply),
        }
    }
}

pub struct HungMount {
    path: PathBuf,
    unanswered: Arc<Mutex<Vec<ReplyEntry>>>,
    _session: BackgroundSession,
}

impl HungMount {
    pub fn mount(path: PathBuf) -> Self {
        Self::labelled(path, "hung".into())
    }

    fn labelled(path: PathBuf, source: String) -> Self {
        std::fs::create_dir_all(&path).unwrap();
        let (unanswered, options) = (Arc::default(), [MountOption::FSName(source)]);
        let _session =
            fuser::spawn_mount2(Stalled(Arc::clone(&unanswered)), &path, &options).unwrap();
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

/// Lets `hang` cover a folder of learned files, and expects the disk's own to come all the same.
fn assert_stalls_only_itself<T>(hang: impl FnOnce(&Setup) -> (T, HungMount)) {
    let setup = Setup::new();
    let mut table = setup.learn(&[&*setup.cold_file("healthy", MIB); 1], 1.0);
    let (file, steps) = (
        table.files[1].clone(),
        &mut table.episodes[0].variants[0].steps,
    );
    for number in 0..100 {
        let mut step = steps[0].clone();
        step.file.0 = table.files.len() as u32;
        steps.insert(0, step);
        let path = setup.path(&format!("covered/{number}")).as_path().into();
        table.files.push(engine::table::File { path, ..file });
    }
    let (_mounts, hung) = hang(&setup);

    let mut agent = setup.agent(&setup.save("table", &table));
    let _launch = setup.launch("");
    hung.wait_for_a_stuck_lookup();
    wait_until_loaded(&setup.path("healthy"));
    assert!(setup.counter("queued") > 0);
    agent.stop();
}

#[test]
fn a_hung_mount_delays_neither_other_mounts_nor_shutdown() {
    if needs_root() && needs_fuse() {
        assert_stalls_only_itself(|setup| ((), HungMount::mount(setup.path("covered"))));
    }
}

#[test]
fn a_hung_layer_stalls_only_its_overlay_however_it_is_named() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    for layer in ["$PWD/hung", "hung", "$PWD/link", "$PWD/detached"] {
        assert_stalls_only_itself(|setup| {
            let is_detached = layer.ends_with("detached");
            let hung = HungMount::mount(setup.path(if is_detached { "detached" } else { "hung" }));
            symlink("hung", setup.path("link")).unwrap();
            let script = format!(
                "mkdir empty overlay; mount -t overlay -o lowerdir=$PWD/empty:{layer} none overlay"
            );
            succeeds(
                Command::new("sh")
                    .args(["-ec", &script])
                    .current_dir(setup.path("")),
            );
            let overlay = Mount::new(&["--bind"], setup.path("overlay"), &setup.path("covered"));
            unmount(setup.path("overlay"), UnmountFlags::DETACH).unwrap();
            if is_detached {
                unmount(&hung.path, UnmountFlags::DETACH).unwrap();
            }
            (overlay, hung)
        });
    }
}

#[test]
fn no_link_or_dots_lead_the_workers_of_a_disk_onto_a_hung_mount() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::new();
    let files = ["a", "b", "healthy"].map(|it| setup.cold_file(it, MIB));
    let table = setup.learn(&files.each_ref().map(PathBuf::as_path), 1.0);
    let mut table = crate::stale_paths::as_imported(table);
    table.files[1].path = setup.path("link/a").as_path().into();
    table.files[2].path = setup.path("./hung/x/../../b").as_path().into();
    symlink("hung", setup.path("link")).unwrap();
    let hung = HungMount::mount(setup.path("hung"));
    let _agent = setup.agent(&setup.save("table", &table));
    let _launch = setup.launch("");
    wait_until_loaded(&files[2]);
    setup.status_when_idle(1);
    assert!(hung.unanswered.lock().unwrap().is_empty());
}

#[test]
fn neither_an_exclusion_nor_a_mounts_label_is_looked_up_on_a_hung_mount() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::new();
    let hung = HungMount::mount(setup.path("hung"));
    symlink("hung", setup.path("link")).unwrap();
    let label = format!("/dev/..{}", setup.path("hung/disk").display());
    let _second = HungMount::labelled(setup.path("second"), label);
    let mut command = setup.agent_command(&setup.table("table", &[]));
    for pattern in ["hung/Private", "link/Private", "*/a/Private"] {
        command.arg("--exclude").arg(setup.path(pattern));
    }
    start_agent(&mut command).stop();
    assert!(hung.unanswered.lock().unwrap().is_empty());

    // Only its server can tell where a folder to watch lies, so that is asked.
    start_agent(command.arg("--under").arg(setup.path("link/watched"))).stop();
}
