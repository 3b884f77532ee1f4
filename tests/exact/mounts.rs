//! Mounts, chroot and file systems with odd ideas of identity.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, chroot};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use engine::event::Op;

use crate::common::{Mount, needs_tool};
use crate::compat;
use crate::watched::{WatchedFolder, call, open, touch, watched_folder};

/// Expects that an open, a read and a fault of the one-byte file `name` all carry that name.
#[track_caller]
fn is_named(watched: &mut WatchedFolder, name: &str) {
    let mut seen = watched.lines_of(&[Op::Open, Op::Read, Op::Fault], || {
        fs::read(name).unwrap();
        touch(name);
    });
    seen.dedup();
    let expected = ["open {}", "read {} 0+1", "open {}", "fault {} 0+1"];
    assert_eq!(seen, expected.map(|line| line.replace("{}", name)));
}

#[test]
fn nested_and_bind_mounts_give_the_path_that_was_used() {
    let mut watched = watched_folder!();
    watched.file("source/inner/a", 1);
    let _outer = Mount::image("ext4", 8, &watched.path("outer"));
    let _bound = Mount::new(
        &["--bind"],
        watched.path("source/inner"),
        &watched.path("outer/bound"),
    );
    watched.file("outer/b", 1);
    is_named(&mut watched, "outer/bound/a");
    is_named(&mut watched, "source/inner/a");
    is_named(&mut watched, "outer/b");
    let seen = watched.lines_of(&[Op::Open], || {
        std::env::set_current_dir("outer/bound").unwrap();
        File::open("../../missing").unwrap_err();
    });
    assert_eq!(seen, ["open missing errno 2"]);
}

#[test]
fn a_file_system_that_is_mounted_again_elsewhere_gets_its_new_path() {
    let mut watched = watched_folder!();
    let first = Mount::image("ext4", 8, &watched.path("first"));
    watched.file("first/folder/a", 1);
    is_named(&mut watched, "first/folder/a");
    // It could not be unmounted if the probe held anything in it.
    rustix::mount::unmount(first.path(), rustix::mount::UnmountFlags::empty()).unwrap();
    for place in ["second", "first", "third"] {
        let _again = Mount::new(
            &["-o", "loop"],
            watched.path("first.img"),
            &watched.path(place),
        );
        is_named(&mut watched, &format!("{place}/folder/a"));
    }
}

#[test]
fn paths_inside_a_chroot_are_those_of_the_host() {
    let mut watched = watched_folder!();
    watched.file("root/etc/a", 1);
    watched.write("root/bin/static", &compat::program(&[0; 8], &[]));
    let seen = watched.lines_of(&[Op::Open, Op::Launch, Op::Exec], || {
        chroot("root").unwrap();
        std::env::set_current_dir("/etc").unwrap();
        open("/etc/a");
        File::open("../../../missing").unwrap_err();
        panic!("{}", Command::new("/bin/static").exec());
    });
    let expected = [
        "open root/etc/a",
        "open root/missing errno 2",
        "launch root/bin/static",
        "exec root/bin/static",
    ];
    assert_eq!(seen, expected);
}

#[test]
fn files_on_xfs_are_named() {
    let mut watched = watched_folder!();
    if needs_tool("mkfs.xfs") {
        let _xfs = Mount::image("xfs", 300, &watched.path("xfs"));
        watched.file("xfs/folder/a", 1);
        is_named(&mut watched, "xfs/folder/a");
    }
}

#[test]
fn overlayfs_gives_the_merged_path_before_and_after_copy_up() {
    let mut watched = watched_folder!();
    let _layers = Mount::image("ext4", 8, &watched.path("layers"));
    watched.file("layers/lower/folder/a", 1);
    let [lower, upper, work] = ["lower", "upper", "work"].map(|layer| {
        let path = watched.path("layers").join(layer);
        fs::create_dir_all(&path).unwrap();
        format!("{layer}dir={}", path.display())
    });
    let options = ["-t", "overlay", "-o", &[lower, upper, work].join(",")];
    let _merged = Mount::new(&options, "overlay", &watched.path("merged"));
    is_named(&mut watched, "merged/folder/a");
    watched.file("merged/folder/a", 1);
    assert!(watched.path("layers/upper/folder/a").exists());
    is_named(&mut watched, "merged/folder/a");
}

fn create_subvolume(parent: &Path, name: &str) {
    const BTRFS_IOC_SUBVOL_CREATE: usize = 0x5000_940e;
    let mut arguments = [0_u8; 4096];
    arguments[8..][..name.len()].copy_from_slice(name.as_bytes());
    let parent = open(parent);
    let (parent, arguments) = (parent.as_raw_fd() as _, arguments.as_ptr() as _);
    assert_eq!(
        call(
            libc::SYS_ioctl,
            [parent, BTRFS_IOC_SUBVOL_CREATE, arguments]
        ),
        0
    );
}

#[test]
fn btrfs_subvolumes_with_equal_inode_numbers_are_told_apart() {
    let mut watched = watched_folder!();
    if needs_tool("mkfs.btrfs") {
        let btrfs = Mount::image("btrfs", 128, &watched.path("btrfs"));
        let inodes = ["one", "two"].map(|name| {
            create_subvolume(btrfs.path(), name);
            let file = watched.file(format!("btrfs/{name}/a"), 1);
            fs::metadata(file).unwrap().ino()
        });
        assert_eq!(inodes[0], inodes[1]);
        is_named(&mut watched, "btrfs/one/a");
        is_named(&mut watched, "btrfs/two/a");
    }
}
