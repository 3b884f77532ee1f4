//! A learned path may have become anything since.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use engine::table::{Action, Table};
use rustix::fs::{CWD, FileType, Mode, inotify};

use crate::common::{Mount, evict, needs_root, needs_tool};
use crate::rig::{MIB, Rig, cached_bytes, remount};

/// The same table as an import would give: no ranges, and paths that may hold links.
fn as_imported(mut table: Table) -> Table {
    table.files.iter_mut().for_each(|file| file.version = None);
    table.episodes[0].variants[0]
        .steps
        .iter_mut()
        .for_each(|step| step.action = Action::ReadAll);
    table
}

fn accessed(path: &Path) -> SystemTime {
    path.symlink_metadata().unwrap().accessed().unwrap()
}

#[test]
fn special_files_in_place_of_learned_ones_are_never_opened() {
    if !needs_root() {
        return;
    }
    for prepare in [std::convert::identity, as_imported] {
        let rig = Rig::new();
        let files = ["fifo", "device", "socket", "link", "folder", "gone", "good"]
            .map(|name| rig.cold_file(name, MIB));
        let table = rig.save(
            "table",
            &prepare(rig.learn(&files.each_ref().map(PathBuf::as_path), 1.0)),
        );
        let [fifo, device, socket, link, folder, _, good] = &files;
        files[..6]
            .iter()
            .for_each(|file| fs::remove_file(file).unwrap());
        let null = rustix::fs::makedev(1, 3);
        for (path, kind) in [
            (fifo, FileType::Fifo),
            (device, FileType::CharacterDevice),
            (socket, FileType::Socket),
        ] {
            rustix::fs::mknodat(CWD, path, kind, Mode::RUSR, null).unwrap();
        }
        let target = rig.cold_file("target", MIB);
        symlink(&target, link).unwrap();
        fs::create_dir(folder).unwrap();
        let link_accessed = accessed(link);
        let opens = inotify::init(inotify::CreateFlags::NONBLOCK).unwrap();
        for path in [&target, folder] {
            inotify::add_watch(&opens, path, inotify::WatchFlags::ACCESS).unwrap();
        }
        // Opening a FIFO for writing returns only when somebody opens it for reading.
        let writer = std::thread::spawn({
            let fifo = fifo.clone();
            move || File::options().write(true).open(fifo).unwrap()
        });

        let mut agent = rig.agent(&table);
        let _launch = rig.launch("");
        assert_eq!(rig.settled(1)["stale_files"], 6);
        assert!(!writer.is_finished());
        assert_eq!(
            rustix::io::read(&opens, &mut [0; 256]),
            Err(rustix::io::Errno::AGAIN)
        );
        assert_eq!((cached_bytes(good), cached_bytes(&target)), (MIB, 0));
        assert_eq!(accessed(link), link_accessed);
        agent.stop();
        assert_eq!(
            agent
                .log()
                .lines()
                .filter(|line| line.contains(rig.path("").to_str().unwrap()))
                .count(),
            0
        );
        let _reader = File::open(fifo).unwrap();
        writer.join().unwrap();
    }
}

#[test]
fn prefetching_changes_no_access_time() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let (file, other) = (rig.cold_file("folder/file", MIB), rig.cold_file("other", 1));
    let folder = rig.path("folder");
    let mut table = rig.learn(&[&file, &other], 1.0);
    table.files[2].path = folder.as_path().into();
    table.episodes[0].variants[0].steps[1].action = Action::List;
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000);
    for path in [&file, &folder] {
        File::open(path)
            .unwrap()
            .set_times(FileTimes::new().set_accessed(long_ago))
            .unwrap();
    }
    let _agent = rig.agent(&rig.save("table", &table));
    let _launch = rig.launch("");
    assert_eq!(rig.settled(1)["fetched_bytes"], MIB);
    assert_eq!([accessed(&file), accessed(&folder)], [long_ago; 2]);
}

#[test]
fn a_users_link_to_a_folder_is_not_followed_but_roots_is_for_an_imported_path() {
    if !needs_root() {
        return;
    }
    for (owner, imported, expected) in [
        (65534, false, 0),
        (65534, true, 0),
        (0, false, 0),
        (0, true, MIB),
    ] {
        let rig = Rig::new();
        let table = rig.learn(&[&rig.cold_file("mine/file", MIB)], 1.0);
        let table = rig.save("table", &if imported { as_imported(table) } else { table });
        // The very same file, so that only the link can be the reason to leave it.
        fs::rename(rig.path("mine"), rig.path("secret")).unwrap();
        symlink("secret", rig.path("mine")).unwrap();
        lchown(rig.path("mine"), Some(owner), None).unwrap();
        let _agent = rig.agent(&table);
        let _launch = rig.launch("");
        rig.settled(1);
        assert_eq!(
            cached_bytes(&rig.path("secret/file")),
            expected,
            "{owner} {imported}"
        );
    }
}

#[test]
fn ranges_are_not_trusted_once_the_file_has_been_replaced() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let library = rig.cold_file("library", MIB);
    let table = rig.table("table", &[&library]);
    let upgrade = File::open(rig.cold_file("upgrade", MIB)).unwrap();
    upgrade
        .set_modified(SystemTime::now() + Duration::from_secs(5))
        .unwrap();
    fs::rename(rig.path("upgrade"), &library).unwrap();
    evict(&library);
    let _agent = rig.agent(&table);
    let _launch = rig.launch("");
    assert_eq!(rig.settled(1)["stale_files"], 1);
    assert_eq!(cached_bytes(&library), 0);
}

#[test]
fn on_a_cold_mount_a_file_is_found_by_its_inode_and_a_wrong_number_leads_to_no_other() {
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let rig = Rig::new();
    let disk = Mount::image("ext4", 32, &rig.path("disk"));
    let (file, other) = (
        rig.cold_file("disk/a/file", 8192),
        rig.cold_file("disk/b/other", 4096),
    );
    let inode = |path: &Path| path.metadata().unwrap().ino() as u32;
    let (never_written, moved) = (2000, rig.path("disk/b/moved"));
    let mut table = rig.learn(&[&file], 1.0);
    for (number, now) in [
        (inode(&other), &file),
        (never_written, &file),
        (inode(&file), &moved),
    ] {
        fs::rename(&file, now).unwrap();
        table.files[1].inode = Some(number);
        let _agent = rig.agent(&rig.save("table", &table));
        remount(&disk);
        let _launch = rig.launch("");
        rig.settled(1);
        assert_eq!(
            [cached_bytes(now), cached_bytes(&other)],
            [8192, 0],
            "{number}"
        );
    }
}
