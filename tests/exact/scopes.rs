//! What is watched, and what is not.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use collector::probe::Scope;
use engine::event::{Event, Op};

use crate::common::{Cgroup, Mount, Running, forefetch, read_trace, scratch, succeeds};
use crate::stage::{Stage, attach, drained, in_child, open};

fn family(events: &[Event]) -> Vec<(Op, u32, u32)> {
    let family = events
        .iter()
        .filter(|it| matches!(it.op, Op::Fork | Op::Exit));
    family.map(|it| (it.op, it.pid, it.ppid)).collect()
}

#[test]
fn under_takes_several_folders_and_not_their_look_alikes() {
    let stage = stage!();
    for name in ["a/x", "ab/x", "b/c/x", "b/x"] {
        stage.file(name, 1);
    }
    symlink("../ab/x", stage.path("a/out")).unwrap();
    symlink("a/x", stage.path("in")).unwrap();
    let mut probe = attach(&Scope {
        under: vec![stage.path("a"), stage.path("b/c/")],
        ..Scope::default()
    });
    stage.act(|| {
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
        stage.lines(&drained(&mut probe), &[Op::Open, Op::Lookup]),
        expected
    );
}

#[test]
fn forks_and_exits_count_once_a_process_has_touched_the_folder() {
    let mut stage = stage!();
    let events = stage.events(|| {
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
    let mut stage = stage!();
    let path = stage.file("a", 1);
    drained(stage.probe());
    std::thread::spawn(|| fs::read(path))
        .join()
        .unwrap()
        .unwrap();
    assert_eq!(drained(stage.probe()), []);
}

#[test]
fn a_command_is_followed_from_its_launch_to_its_last_descendant_and_alone() {
    let stage = stage!();
    let (mine, other) = (stage.file("mine", 0), stage.file("other", 0));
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
    let opens = stage.lines(&events, &[Op::Open]);
    assert!(opens.contains(&"open mine".into()) && !opens.contains(&"open other".into()));
    assert_eq!(stage.lines(&events[..1], &Op::ALL), ["launch /bin/sh"]);
    let last = (Op::Exit, child.id(), std::process::id());
    assert_eq!(family(&events[events.len() - 1..]), [last]);
}

/// Moves a process through `watched`, a group below it and out again.
fn follows_the_cgroup(stage: &Stage, watched: &Path) {
    let below = watched.join("below");
    fs::create_dir(&below).unwrap();
    let mut probe = attach(&Scope {
        under: vec![stage.folder().to_owned()],
        cgroup: Some(watched.to_owned()),
        descendants_only: false,
    });
    stage.act(|| {
        File::create("before").unwrap();
        let outside = watched.parent().unwrap();
        for (group, name) in [(watched, "in"), (&below, "below"), (outside, "after")] {
            fs::write(group.join("cgroup.procs"), "0").unwrap();
            File::create(name).unwrap();
        }
    });
    fs::remove_dir(below).unwrap();
    let seen = stage.lines(&drained(&mut probe), &[Op::Open]);
    assert_eq!(seen, ["open in CREATED", "open below CREATED"]);
}

#[test]
fn a_cgroup_includes_the_groups_below_it() {
    let stage = stage!();
    follows_the_cgroup(&stage, Cgroup::new().path());
}

#[test]
fn a_cgroup_may_be_of_version_1() {
    let stage = stage!();
    let folder = scratch();
    let options = ["-t", "cgroup", "-o", "none,name=forefetch-test"];
    let hierarchy = Mount::new(&options, "none", &folder.path().join("v1"));
    let group = tempfile::tempdir_in(hierarchy.path()).unwrap().keep();
    follows_the_cgroup(&stage, &group);
    fs::remove_dir(group).unwrap();
}

#[test]
#[ignore = "watches the whole machine; `cargo xtask vm` runs it"]
fn the_whole_machine_is_every_process_and_path() {
    let stage = stage!();
    let (file, trace) = (stage.file("a", 7), stage.path("trace"));
    let mut recorder = Running::start(forefetch().args(["record", "-o"]).arg(&trace));
    recorder.wait_for_log("recording");
    succeeds(Command::new("cat").arg(&file));
    open("/proc/version");
    recorder.stop();
    let events = read_trace(&trace);
    let seen = stage.lines(&events, &Op::ALL);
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
