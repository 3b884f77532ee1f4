//! A learned path may have become anything since.

use std::fs::{self, File, FileTimes};
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use engine::table::{Action, Table};
use rustix::fs::{CWD, FileType, Mode, inotify};

use crate::common::{MIB, Mount, evict, loaded_bytes, needs_root, needs_tool};
use crate::setup::Setup;

/// The same table as an import would give: no ranges, and paths that may hold links.
pub fn as_imported(mut table: Table) -> Table {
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
        let setup = Setup::new();
        let files = ["fifo", "device", "socket", "link", "folder", "gone", "good"]
            .map(|name| setup.cold_file(name, MIB));
        let table = setup.save(
            "table",
            &prepare(setup.learn(&files.each_ref().map(PathBuf::as_path), 1.0)),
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
        let target = setup.cold_file("target", MIB);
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

        let mut agent = setup.agent(&table);
        let _launch = setup.launch("");
        assert_eq!(setup.status_when_idle(1)["stale_files"], 6);
        assert!(!writer.is_finished());
        assert_eq!(
            rustix::io::read(&opens, &mut [0; 256]),
            Err(rustix::io::Errno::AGAIN)
        );
        assert_eq!((loaded_bytes(good), loaded_bytes(&target)), (MIB, 0));
        assert_eq!(accessed(link), link_accessed);
        agent.stop();
        assert_eq!(
            agent
                .log()
                .lines()
                .filter(|line| line.contains(setup.path("").to_str().unwrap()))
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
    let setup = Setup::new();
    let (file, other) = (
        setup.cold_file("folder/file", MIB),
        setup.cold_file("other", 1),
    );
    let folder = setup.path("folder");
    let mut table = setup.learn(&[&file, &other], 1.0);
    table.files[2].path = folder.as_path().into();
    table.episodes[0].variants[0].steps[1].action = Action::List;
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000);
    for path in [&file, &folder] {
        File::open(path)
            .unwrap()
            .set_times(FileTimes::new().set_accessed(long_ago))
            .unwrap();
    }
    let _agent = setup.agent(&setup.save("table", &table));
    let _launch = setup.launch("");
    assert_eq!(setup.status_when_idle(1)["fetched_bytes"], MIB);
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
        let setup = Setup::new();
        let table = setup.learn(&[&setup.cold_file("mine/file", MIB)], 1.0);
        let table = setup.save("table", &if imported { as_imported(table) } else { table });
        // The very same file, so that only the link can be the reason to leave it.
        fs::rename(setup.path("mine"), setup.path("secret")).unwrap();
        symlink("secret", setup.path("mine")).unwrap();
        lchown(setup.path("mine"), Some(owner), None).unwrap();
        let _agent = setup.agent(&table);
        let _launch = setup.launch("");
        setup.status_when_idle(1);
        assert_eq!(
            loaded_bytes(&setup.path("secret/file")),
            expected,
            "{owner} {imported}"
        );
    }
}

#[test]
fn ranges_outlast_a_new_time_and_follow_a_new_size() {
    if !needs_root() {
        return;
    }
    // The first half was learned. A file of quite another size is another file.
    for (bytes, stale, loaded) in [(MIB, 0, MIB / 2), (2 * MIB, 1, MIB), (8 * MIB, 1, 0)] {
        let setup = Setup::new();
        let library = setup.cold_file("library", MIB);
        let mut table = setup.learn(&[&library], 1.0);
        let half = engine::Pages::covering(0, MIB as u64 / 2);
        table.episodes[0].variants[0].steps[0].action = Action::Read([half].into());
        let upgrade = File::open(setup.cold_file("upgrade", bytes)).unwrap();
        upgrade
            .set_modified(SystemTime::now() + Duration::from_secs(5))
            .unwrap();
        fs::rename(setup.path("upgrade"), &library).unwrap();
        evict(&library);
        let _agent = setup.agent(&setup.save("table", &table));
        let _launch = setup.launch("");
        assert_eq!(setup.status_when_idle(1)["stale_files"], stale);
        assert_eq!(loaded_bytes(&library), loaded);
    }
}

#[test]
fn a_program_in_a_new_folder_gets_its_files_there_and_not_the_old_ones() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let [old, new] = ["1.0", "1.1"].map(|it| setup.cold_file(&format!("{it}/lib/data"), MIB));
    crate::common::install("/bin/sh", &setup.path("1.1/sh"));
    let mut table = setup.learn(&[&old], 1.0);
    table.files[0].path = setup.path("1.0/sh").as_path().into();
    let _agent = setup.agent(&setup.save("table", &table));
    let mut program = std::process::Command::new(setup.path("1.1/sh"));
    let _program = crate::common::Running::start(program.stdin(std::process::Stdio::piped()));
    setup.status_when_idle(1);
    assert_eq!([loaded_bytes(&old), loaded_bytes(&new)], [0, MIB]);
}

#[test]
fn on_a_cold_mount_a_file_is_found_by_its_inode_and_a_wrong_number_leads_to_no_other() {
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let setup = Setup::new();
    let disk = Mount::image("ext4", 32, &setup.path("disk"));
    let (file, other) = (
        setup.cold_file("disk/a/file", 8192),
        setup.cold_file("disk/b/other", 4096),
    );
    let inode = |path: &Path| path.metadata().unwrap().ino() as u32;
    let (never_written, moved) = (2000, setup.path("disk/b/moved"));
    let mut table = setup.learn(&[&file], 1.0);
    for (number, now) in [
        (inode(&other), &file),
        (never_written, &file),
        (inode(&file), &moved),
    ] {
        fs::rename(&file, now).unwrap();
        table.files[1].inode = Some(number);
        let _agent = setup.agent(&setup.save("table", &table));
        disk.remount();
        let _launch = setup.launch("");
        setup.status_when_idle(1);
        assert_eq!(
            [loaded_bytes(now), loaded_bytes(&other)],
            [8192, 0],
            "{number}"
        );
    }
}

#[test]
fn an_old_copy_under_the_learned_inode_does_not_pass_for_the_new_file() {
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let setup = Setup::new();
    let disk = Mount::image("ext4", 32, &setup.path("disk"));
    let file = setup.cold_file("disk/app/file", 8192);
    let mut table = setup.learn(&[&file], 1.0);
    table.files[1].inode = Some(file.metadata().unwrap().ino() as u32);
    fs::rename(setup.path("disk/app"), setup.path("disk/old")).unwrap();
    setup.cold_file("disk/app/file", 8192);
    let _agent = setup.agent(&setup.save("table", &table));
    disk.remount();
    let _launch = setup.launch("");
    setup.status_when_idle(1);
    assert_eq!(loaded_bytes(&file), 8192);
}
