//! What is watched, and what is not.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use collector::probe::Scope;
use engine::event::{Event, Op};

use crate::common::{Cgroup, Mount, Running, forefetch, read_trace, scratch, succeeds};
use crate::watched::{WatchedFolder, attach, drained, in_child, open, watched_folder};

fn family(events: &[Event]) -> Vec<(Op, u32, u32)> {
    let family = events
        .iter()
        .filter(|it| matches!(it.op, Op::Fork | Op::Exit));
    family.map(|it| (it.op, it.pid, it.ppid)).collect()
}

#[test]
fn under_takes_several_folders_and_not_their_look_alikes() {
    let watched = watched_folder!();
    for name in ["a/x", "ab/x", "b/c/x", "b/x"] {
        watched.file(name, 1);
    }
    symlink("../ab/x", watched.path("a/out")).unwrap();
    symlink("a/x", watched.path("in")).unwrap();
    let mut probe = attach(&Scope {
        under: vec![watched.path("a"), watched.path("b/c/")],
        ..Scope::default()
    });
    watched.run(|| {
        for name in [
            "a/x", "ab/x", "b/c/x", "b/x", "a/out", "in", "a/no", "ab/no", "b/no",
        ] {
            let _ = File::open(name);
        }
        std::env::set_current_dir("ab").unwrap();
        File::open("../b/c/no").unwrap_err();
    });
    let expected = [
        "open a/x",
        "open b/c/x",
        "lookup a/out",
        "open a/x",
        "open a/no errno 2",
        "open b/c/no errno 2",
    ];
    assert_eq!(
        watched.lines(&drained(&mut probe), &[Op::Open, Op::Lookup]),
        expected
    );
}

#[test]
fn forks_and_exits_count_once_a_process_has_touched_the_folder() {
    let mut watched = watched_folder!();
    let events = watched.events(|| {
        in_child(|| ());
        File::create("a").unwrap();
        in_child(|| _ = in_child(|| ()));
    });
    let family = family(&events);
    let (top, child, grandchild) = (events[0].pid, family[0].1, family[1].1);
    let expected = [
        (Op::Fork, child, top),
        (Op::Fork, grandchild, child),
        (Op::Exit, grandchild, child),
        (Op::Exit, child, top),
        (Op::Exit, top, std::process::id()),
    ];
    assert_eq!(family, expected);
}

#[test]
fn the_threads_of_the_collector_are_not_reported() {
    let mut watched = watched_folder!();
    let path = watched.file("a", 1);
    drained(watched.probe());
    std::thread::spawn(|| fs::read(path))
        .join()
        .unwrap()
        .unwrap();
    assert_eq!(drained(watched.probe()), []);
}

#[test]
fn a_command_is_followed_from_its_launch_to_its_last_descendant_and_alone() {
    let watched = watched_folder!();
    let (mine, other) = (watched.file("mine", 0), watched.file("other", 0));
    let mut probe = attach(&Scope {
        descendants_only: true,
        ..Scope::default()
    });
    let mut command = Command::new("/bin/sh");
    command.args(["-c", "(cat \"$0\"; :); :"]).arg(mine);
    let mut child = probe.spawner().spawn(command).unwrap();
    succeeds(Command::new("cat").arg(other));
    child.wait().unwrap();
    let events = drained(&mut probe);
    let opens = watched.lines(&events, &[Op::Open]);
    assert!(opens.contains(&"open mine".into()) && !opens.contains(&"open other".into()));
    assert_eq!(watched.lines(&events[..1], &Op::ALL), ["launch /bin/sh"]);
    let last = (Op::Exit, child.id(), std::process::id());
    assert_eq!(family(&events[events.len() - 1..]), [last]);
}

/// Moves a process through `group`, a group below it and out again.
fn follows_the_cgroup(watched: &WatchedFolder, group: &Path) {
    let below = group.join("below");
    fs::create_dir(&below).unwrap();
    let mut probe = attach(&Scope {
        under: vec![watched.folder().to_owned()],
        cgroup: Some(group.to_owned()),
        descendants_only: false,
    });
    watched.run(|| {
        File::create("before").unwrap();
        let outside = group.parent().unwrap();
        for (group, name) in [(group, "in"), (&below, "below"), (outside, "after")] {
            fs::write(group.join("cgroup.procs"), "0").unwrap();
            File::create(name).unwrap();
        }
    });
    fs::remove_dir(below).unwrap();
    let seen = watched.lines(&drained(&mut probe), &[Op::Open]);
    assert_eq!(
        seen,
        ["open in CREATED UNCACHED", "open below CREATED UNCACHED"]
    );
}

#[test]
fn a_cgroup_includes_the_groups_below_it() {
    let watched = watched_folder!();
    follows_the_cgroup(&watched, Cgroup::new().path());
}

#[test]
fn a_cgroup_may_be_of_version_1() {
    let watched = watched_folder!();
    let folder = scratch();
    let options = ["-t", "cgroup", "-o", "none,name=forefetch-test"];
    let hierarchy = Mount::new(&options, "none", &folder.path().join("v1"));
    let group = tempfile::tempdir_in(hierarchy.path()).unwrap().keep();
    follows_the_cgroup(&watched, &group);
    fs::remove_dir(group).unwrap();
}

#[test]
#[ignore = "watches the whole machine; `cargo xtask vm` runs it"]
fn the_whole_machine_is_every_process_and_path() {
    let watched = watched_folder!();
    let (file, trace) = (watched.file("a", 7), watched.path("trace"));
    let mut recorder =
        Running::start_until(forefetch().args(["record", "-o"]).arg(&trace), "recording");
    succeeds(Command::new("cat").arg(&file));
    open("/proc/version");
    recorder.stop();
    let events = read_trace(&trace);
    let seen = watched.lines(&events, &Op::ALL);
    let cat = format!("exec {}", fs::canonicalize("/bin/cat").unwrap().display());
    for line in [&cat, "read a 0+7", "open /proc/version SPECIAL"] {
        assert!(seen.iter().any(|it| it == line), "no `{line}` in {seen:?}");
    }
    let pid = events
        .iter()
        .find(|it| it.path.as_path() == file)
        .unwrap()
        .pid;
    for op in [Op::Fork, Op::Exit] {
        assert!(family(&events).contains(&(op, pid, std::process::id())));
    }
    let own = |event: &&Event| event.pid == recorder.pid();
    assert_eq!(events.iter().find(own), None);
}
