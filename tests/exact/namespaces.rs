//! Processes in other mount and PID namespaces, and a collector in its own.

use std::fs::{self, File};
use std::os::unix::fs::{chroot, symlink};

use collector::probe::Scope;
use engine::event::Op;
use rustix::mount::{MountFlags, MountPropagationFlags, mount, mount_bind, mount_change};

use crate::common::{Cgroup, Mount};
use crate::watched::{attach, call, drained, in_child, open, touch, under, watched_folder};

pub fn leave_mount_namespace() {
    assert_eq!(call(libc::SYS_unshare, [libc::CLONE_NEWNS as _]), 0);
    mount_change(
        "/",
        MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
    )
    .unwrap();
}

fn in_pid_namespace(action: impl FnOnce()) -> u32 {
    assert_eq!(call(libc::SYS_unshare, [libc::CLONE_NEWPID as _]), 0);
    in_child(action)
}

#[test]
fn a_file_in_another_mount_namespace_maps_to_the_host_file() {
    let mut watched = watched_folder!();
    watched.file("runtime/a", 1);
    watched.file("usr/a", 2);
    watched.file("b", 1);
    let seen = watched.lines_of(&[Op::Open, Op::Lookup, Op::Fault], || {
        leave_mount_namespace();
        mount_bind("runtime", "usr").unwrap();
        touch("usr/a");
        open("b");
    });
    let expected = [
        "lookup usr/a UNREACHABLE",
        "open runtime/a",
        "fault runtime/a 0+1",
        "open b",
    ];
    assert_eq!(seen, expected);
}

#[test]
fn the_links_of_a_container_are_found_below_its_root_on_the_host() {
    let mut watched = watched_folder!();
    watched.file("image/a", 1);
    fs::create_dir(watched.path("root")).unwrap();
    symlink("a", watched.path("image/link")).unwrap();
    let seen = watched.lines_of(&[Op::Open, Op::Lookup], || {
        leave_mount_namespace();
        mount_bind("image", "root").unwrap();
        chroot("root").unwrap();
        open("/link");
    });
    assert_eq!(seen, ["lookup image/link", "open image/a"]);
}

#[test]
fn a_file_that_the_host_cannot_reach_is_marked() {
    let watched = watched_folder!();
    watched.file("covered/a", 1);
    fs::create_dir(watched.path("private")).unwrap();
    let _cover = Mount::new(&["-t", "tmpfs"], "none", &watched.path("covered"));
    let cgroup = Cgroup::new();
    let mut probe = attach(&Scope {
        cgroup: Some(cgroup.path().to_owned()),
        ..Scope::default()
    });
    watched.run(|| {
        leave_mount_namespace();
        rustix::mount::unmount("covered", rustix::mount::UnmountFlags::empty()).unwrap();
        mount("none", "private", "tmpfs", MountFlags::empty(), None).unwrap();
        fs::write(cgroup.path().join("cgroup.procs"), "0").unwrap();
        File::create("private/a").unwrap();
        open("covered/a");
    });
    let expected = [
        "open private/a UNREACHABLE SPECIAL CREATED UNCACHED",
        "open covered/a UNREACHABLE",
    ];
    assert_eq!(watched.lines(&drained(&mut probe), &[Op::Open]), expected);
}

#[test]
fn a_process_in_a_pid_namespace_has_the_ids_that_the_collector_sees() {
    let mut watched = watched_folder!();
    let events = watched.events(|| {
        let pid = in_pid_namespace(|| {
            assert_eq!(std::process::id(), 1);
            File::create("inside").unwrap();
        });
        fs::write("pid", pid.to_string()).unwrap();
    });
    let pid = fs::read_to_string(watched.path("pid")).unwrap();
    let (inside, parent) = (&events[0], events.last().unwrap());
    assert_eq!((inside.pid.to_string(), inside.ppid), (pid, parent.pid));
}

#[test]
fn a_collector_in_namespaces_of_its_own_reports_by_its_own_view() {
    let watched = watched_folder!();
    watched.file("a", 1);
    watched.run(|| {
        let outside = open("a");
        leave_mount_namespace();
        in_pid_namespace(|| {
            let mut probe = attach(&under(watched.folder()));
            let pid = in_child(|| _ = std::io::read_to_string(&outside));
            let events = drained(&mut probe);
            assert_eq!(watched.lines(&events, &[Op::Read]), ["read a 0+1"]);
            assert_eq!(
                (events[0].pid, events[0].tid, events[0].ppid),
                (pid, pid, 1)
            );
        });
    });
}

#[test]
fn a_root_on_top_of_its_namespace_is_a_containers_at_any_depth() {
    let mut watched = watched_folder!();
    watched.file("image/a", 1);
    let mut is_in_container = |depth: usize| {
        let events = watched.events(|| {
            leave_mount_namespace();
            mount_bind("image", "image").unwrap();
            std::env::set_current_dir("image").unwrap();
            for level in 0..depth {
                match level {
                    0 => rustix::mount::mount_move(".", "/").unwrap(),
                    _ => mount_bind(".", "/").unwrap(),
                }
            }
            // `..` at the root leads to the mount that lies on top there.
            chroot(if depth > 1 { "/.." } else { "." }).unwrap();
            open("/a");
        });
        let open = events.iter().rfind(|it| it.op == Op::Open).unwrap();
        open.flags.contains(engine::event::Flags::CONTAINER)
    };
    assert_eq!([0, 1, 2].map(&mut is_in_container), [false, true, true]);
}
