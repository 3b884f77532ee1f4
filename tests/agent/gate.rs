//! What is opened is decided on the file that a name leads to.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use fastrand::Rng;
use rustix::fs::{Gid, Uid};
use rustix::thread::{
    CapabilitySet, capabilities, remove_capability_from_bounding_set, set_capabilities,
    set_thread_groups, set_thread_res_gid, set_thread_res_uid,
};

use crate::common::{
    Mount, Running, loaded_bytes, needs_root, needs_tool, succeeds, wait_until_loaded,
};
use crate::setup::{Launch, Setup, start_agent};
use crate::stale_paths::as_imported;
use crate::users::{TEAM, USER, set_mode};

const BYTES: usize = 8192;

/// Who asks for the files.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Actor {
    Root,
    Hints,
    User,
    RootAsUser,
    RootWithoutCapabilities,
}

impl Actor {
    fn launch(self, setup: &Setup, program: &Path) -> Launch {
        let (uid, gid) = (Uid::from_raw(USER), Gid::from_raw(USER));
        let change = move || match self {
            Self::Root | Self::Hints => Ok(()),
            Self::User => set_thread_groups(&[])
                .and_then(|()| set_thread_res_gid(gid, gid, gid))
                .and_then(|()| set_thread_res_uid(uid, uid, uid)),
            Self::RootAsUser => set_thread_res_uid(None, uid, None),
            Self::RootWithoutCapabilities => {
                let mut sets = capabilities(None)?;
                for capability in [CapabilitySet::DAC_OVERRIDE, CapabilitySet::DAC_READ_SEARCH] {
                    remove_capability_from_bounding_set(capability)?;
                    sets.effective -= capability;
                    sets.inheritable -= capability;
                }
                set_capabilities(None, sets)
            }
        };
        let mut command = Command::new(program);
        // SAFETY: the closure only makes system calls.
        unsafe { command.pre_exec(move || Ok(change()?)) };
        // Without the option, the shell would take its real id back.
        command.arg("-p");
        setup.start(command, "")
    }
}

/// A learned file, whatever has become of its name.
struct Subject {
    /// Another name of it, by which the test looks at its pages.
    link: PathBuf,
    is_excluded: bool,
    is_closed: bool,
}

/// Moves the folder of `file` somewhere, or not, and leaves a way from the old name to it.
fn disturb(file: &Path, link: PathBuf, random: &mut Rng, mounts: &mut Vec<Mount>) -> Subject {
    fs::hard_link(file, &link).unwrap();
    chown(file, Some(TEAM), Some(TEAM)).unwrap();
    let is_private = random.u8(..5) == 0;
    set_mode(file, if is_private { 0o600 } else { 0o644 });
    let mut subject = Subject {
        link,
        is_excluded: false,
        is_closed: is_private,
    };
    let folder = file.parent().unwrap();
    let Some(place) = random
        .choice([
            None,
            Some("Private"),
            Some("Private"),
            Some("closed"),
            Some("open"),
        ])
        .unwrap()
    else {
        return subject;
    };
    let relative = Path::new(place).join(folder.file_name().unwrap());
    let moved = folder.with_file_name(&relative);
    fs::rename(folder, &moved).unwrap();
    let is_bound = random.u8(..3) == 0;
    match random.bool() {
        _ if is_bound => mounts.push(Mount::new(&["--bind"], &moved, folder)),
        true => symlink(&moved, folder).unwrap(),
        false => symlink(Path::new("open/..").join(relative), folder).unwrap(),
    }
    subject.is_excluded = place == "Private";
    subject.is_closed |= place == "closed" && !is_bound;
    subject
}

#[test]
fn no_link_move_bind_or_change_of_ids_gets_a_file_past_exclusions_and_rights() {
    if !needs_root() {
        return;
    }
    let setup = Setup::for_all_users();
    let mut command = setup.agent_command(&setup.table("table", &[]));
    let _agent = start_agent(command.args(["--exclude", "Private"]));
    let (mut random, mut fetched, mut refused) = (Rng::with_seed(1), 0, 0);
    let actors = [
        Actor::Root,
        Actor::Hints,
        Actor::User,
        Actor::RootAsUser,
        Actor::RootWithoutCapabilities,
    ];
    for (round, actor) in actors.repeat(2).into_iter().enumerate() {
        let at = |name: &str| setup.path(&format!("{round}/{name}"));
        let files: Vec<PathBuf> = (0..12)
            .map(|it| setup.cold_file(&format!("{round}/{it}/file"), BYTES))
            .collect();
        for name in ["Private", "closed", "open", "links"] {
            fs::create_dir(at(name)).unwrap();
        }
        chown(at("closed"), Some(TEAM), None).unwrap();
        set_mode(&at("closed"), 0o700);
        let table = setup.learn(&files.iter().map(PathBuf::as_path).collect::<Vec<_>>(), 1.0);
        let table = if round < actors.len() {
            as_imported(table)
        } else {
            table
        };
        let mut mounts = Vec::new();
        let link = |number: usize| at(&format!("links/{number}"));
        // The first and the last stay as they are, and show that the others have had their turn.
        let subjects: Vec<Subject> = (1..files.len() - 1)
            .map(|it| disturb(&files[it], link(it), &mut random, &mut mounts))
            .collect();
        let mut table = if actor == Actor::Hints {
            setup.learn(&[], 1.0)
        } else {
            table
        };
        // The agent gives up on a program that keeps leaving its files unread.
        let program = at(&format!("sh{round}"));
        crate::common::install("/bin/sh", &program);
        table.files[0].path = program.as_path().into();
        succeeds(setup.command("push").arg(setup.save("table", &table)));
        let triggers = setup.counter("triggers");
        let _launch = actor.launch(&setup, &program);
        if actor == Actor::Hints {
            setup.command("hint").args(&files).output().unwrap();
        }
        wait_until_loaded(&files[0]);
        wait_until_loaded(&files[files.len() - 1]);
        setup.status_when_idle(triggers + 1);
        let reads_all = matches!(actor, Actor::Root | Actor::Hints);
        for subject in subjects {
            let is_forbidden = subject.is_excluded || subject.is_closed && !reads_all;
            let is_loaded = loaded_bytes(&subject.link) > 0;
            assert!(
                !(is_forbidden && is_loaded),
                "{actor:?} got {:?}",
                subject.link
            );
            fetched += usize::from(is_loaded);
            refused += usize::from(is_forbidden);
        }
    }
    assert!(fetched > 20 && refused > 20, "{fetched} {refused}");
}

#[test]
fn a_file_that_was_moved_into_an_excluded_folder_is_not_found_by_its_inode() {
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let setup = Setup::new();
    let disk = Mount::image("ext4", 32, &setup.path("disk"));
    let files = ["disk/a/file", "disk/b/file"].map(|it| setup.cold_file(it, BYTES));
    let mut table = setup.learn(&files.each_ref().map(PathBuf::as_path), 1.0);
    for file in &mut table.files[1..] {
        file.inode = Some(file.path.as_path().metadata().unwrap().ino() as u32);
    }
    fs::rename(setup.path("disk/a"), setup.path("disk/Private")).unwrap();
    let mut command = setup.agent_command(&setup.save("table", &table));
    let _agent = start_agent(command.args(["--exclude", "Private"]));
    disk.remount();
    let _launch = setup.launch("");
    setup.status_when_idle(1);
    let loaded = ["disk/Private/file", "disk/b/file"].map(|it| loaded_bytes(&setup.path(it)));
    assert_eq!(loaded, [0, BYTES]);
}

#[test]
fn readahead_has_the_rights_of_the_user_that_a_process_has_become() {
    if !needs_root() || !needs_tool("cc") {
        return;
    }
    let setup = Setup::for_all_users();
    let files = |folder: &str| -> Vec<PathBuf> {
        (10..40)
            .map(|it| setup.cold_file(&format!("{folder}/{it}"), BYTES))
            .collect()
    };
    let (before, after) = (files("before"), files("after"));
    set_mode(&after[12], 0o600);
    let source = r#"#include <fcntl.h>
        #include <stdio.h>
        #include <unistd.h>
        char b[8192];
        void scan(char *folder) {
            for (int i = 10; i < 20; i++) {
                sprintf(b, "%s/%d", folder, i);
                read(open(b, O_RDONLY), b, sizeof b);
            }
            read(0, b, 1);
        }
        int main() { scan("before"); setuid(4321); scan("after"); }"#;
    crate::common::compile(source, &setup.path("scan"));
    let _agent = crate::readahead::agent(&setup, Default::default());
    let mut command = Command::new(setup.path("scan"));
    let mut scan = Running::start(command.current_dir(setup.path("")).stdin(Stdio::piped()));
    wait_until_loaded(&before[13]);
    std::io::Write::write_all(scan.child.stdin.as_mut().unwrap(), b"\n").unwrap();
    wait_until_loaded(&after[13]);
    setup.status_when_idle(1);
    assert_eq!(loaded_bytes(&after[12]), 0);
}

fn control(file: &File, request: i32, argument: i32) -> i32 {
    // SAFETY: these requests take a plain number.
    unsafe { libc::fcntl(file.as_raw_fd(), request, argument) }
}

#[test]
fn a_write_lease_is_not_broken_whether_it_is_older_than_the_agent_or_not() {
    if !needs_root() {
        return;
    }
    const F_SETSIG: i32 = 10;
    let lease = |path: &Path, kind| {
        let file = File::open(path).unwrap();
        // SIGIO would end the tests.
        assert_eq!(control(&file, F_SETSIG, libc::SIGURG), 0);
        assert_eq!(control(&file, libc::F_SETLEASE, kind), 0);
        file
    };
    let setup = Setup::new();
    // Another test's child could inherit a descriptor of ours for a moment, and prevent a lease.
    let files = ["shared", "older", "newer"].map(|it| setup.path(it));
    let make = "for it; do dd if=/dev/zero of=$it bs=8k count=1 oflag=direct; done";
    succeeds(Command::new("sh").args(["-c", make, "sh"]).args(&files));
    let table = setup.table("table", &files.each_ref().map(PathBuf::as_path));
    let (_shared, older) = (
        lease(&files[0], libc::F_RDLCK),
        lease(&files[1], libc::F_WRLCK),
    );
    let _agent = setup.agent(&table);
    let newer = lease(&files[2], libc::F_WRLCK);
    let _launch = setup.launch("");
    assert_eq!(setup.status_when_idle(1)["fetched_bytes"], BYTES);
    let kept = [older, newer].map(|it| control(&it, libc::F_GETLEASE, 0));
    assert_eq!(kept, [libc::F_WRLCK; 2]);
}
