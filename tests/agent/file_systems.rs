//! File systems whose device is not the one that their mount names, or that compress.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::{
    MIB, Mount, evict, loaded_bytes, needs, needs_root, needs_tool, succeeds, wait_until,
};
use crate::setup::Setup;

/// Several requests, and a part of a cluster.
const BYTES: usize = 3 * MIB + 8192;

fn can_make(kind: &str, tool: &str) -> bool {
    let is_known = || {
        let known = fs::read_to_string("/proc/filesystems").unwrap();
        let load = || Command::new("modprobe").arg(kind).output();
        known.contains(kind) || load().is_ok_and(|it| it.status.success())
    };
    needs_root() && needs_tool(tool) && needs(is_known(), &format!("a kernel with {kind}"))
}

fn write_text(path: &Path) {
    let words = (0..).flat_map(|number: u32| format!("{number} ").into_bytes());
    fs::write(path, words.take(BYTES).collect::<Vec<u8>>()).unwrap();
}

/// The pages of the learned file `seen` are those of `stored`.
fn assert_is_fetched_whole(setup: &Setup, seen: &Path, stored: &Path) {
    let _agent = setup.agent(&setup.table("table", &[seen]));
    assert_eq!(loaded_bytes(stored), 0);
    let _launch = setup.launch("");
    wait_until("the whole file", || loaded_bytes(stored) == BYTES);
    assert!(setup.status_when_idle(1)["fetched_bytes"].as_u64() > Some(0));
}

#[test]
fn btrfs_is_fetched_from_with_and_without_compression() {
    if !can_make("btrfs", "mkfs.btrfs") {
        return;
    }
    for options in ["remount,compress=no", "remount,compress=zstd"] {
        let setup = Setup::new();
        let mount = Mount::image("btrfs", 128, &setup.path("disk"));
        succeeds(
            Command::new("mount")
                .args(["-o", options])
                .arg(mount.path()),
        );
        let file = mount.path().join("file");
        write_text(&file);
        evict(&file);
        assert_is_fetched_whole(&setup, &file, &file);
    }
}

#[test]
fn squashfs_is_fetched_from_directly_and_through_an_overlay() {
    if !can_make("squashfs", "mksquashfs") {
        return;
    }
    let setup = Setup::new();
    let [tree, image, empty]: [PathBuf; 3] = ["tree", "image", "empty"].map(|it| setup.path(it));
    fs::create_dir(&tree).unwrap();
    fs::create_dir(&empty).unwrap();
    write_text(&tree.join("file"));
    succeeds(Command::new("mksquashfs").args([&tree, &image]));
    for seen in ["lower/file", "merged/file"] {
        let lower = Mount::new(&["-o", "loop,ro"], &image, &setup.path("lower"));
        let layers = format!("lowerdir={}:{}", lower.path().display(), empty.display());
        let _merged = Mount::new(
            &["-t", "overlay", "-o", &layers],
            "overlay",
            &setup.path("merged"),
        );
        assert_is_fetched_whole(&setup, &setup.path(seen), &lower.path().join("file"));
    }
}
