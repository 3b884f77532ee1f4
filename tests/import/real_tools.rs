//! strace and fatrace themselves, following commands whose accesses are known.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use engine::Name;
use engine::event::{Event, Flags, Op};

use crate::common::{
    Mount, Running, forefetch, json, needs_root, needs_tool, read_trace, scratch, succeeds,
    wait_until,
};

const ODD: &[u8] = b"a \"b\" <c>,\n\\\xff) = 3";
/// It changes folder, hands a descriptor down, and writes to the stream that strace writes to.
const SCRIPT: &str = r#"cd sub
    exec 7< "$1"
    dd bs=100 count=1 of=/dev/null <&7
    printf 'no newline 50' >&2
    dd bs=300 count=1 of=/dev/null <&7
    cat ../missing
    true"#;

fn import(input: &Path, trace: &Path) -> (Vec<Event>, serde_json::Value) {
    let summary = json(forefetch().arg("import").arg(input).arg("-o").arg(trace));
    (read_trace(trace), summary)
}

/// Runs the script under strace, whose output goes to standard error unless `form` has `-o`.
fn strace(folder: &Path, form: &str, logs: &Path) {
    let mut command = Command::new("strace");
    command
        .args(form.split(' '))
        .current_dir(folder)
        .env("LC_ALL", "C");
    fs::create_dir(logs).unwrap();
    if form.ends_with("-o") {
        command.arg(logs.join("log")).stderr(Stdio::null());
    } else {
        command.stderr(File::create(logs.join("log")).unwrap());
    }
    command
        .args(["sh", "-c", SCRIPT, "sh"])
        .arg(OsStr::from_bytes(ODD));
    succeeds(command.env_remove("PWD"));
}

#[test]
fn every_form_of_strace_tells_the_same_story() {
    if !needs_tool("strace") {
        return;
    }
    let scratch = scratch();
    let folder: PathBuf = scratch.path().canonicalize().unwrap();
    let odd = folder.join("sub").join(OsStr::from_bytes(ODD));
    fs::create_dir(folder.join("sub")).unwrap();
    fs::write(&odd, [b'x'; 1000]).unwrap();
    let (odd, missing) = (
        Name::from(odd.as_path()),
        Name::from(folder.join("missing").as_path()),
    );
    let forms = [
        "-f",
        "-f -o",
        "-ff -o",
        "-f -t",
        "-ff -t -o",
        "-f -tt -T",
        "-f -tt -y -o",
        "-ff -ttt -T -y -o",
        "-f -r",
        "-f -r -o",
        "-ff -r -o",
        "-f -qq -ttt -yy -v",
        "-f -xx -y -i -tt -r -o",
        "-f -X raw -y -o",
        "-f -X verbose -y -Y -n -o",
        "-f -C -k --read=all --write=all -e abbrev=none -o",
        "-f --relative-timestamps=s -s 0 -a 0 -o",
        "-f --status=successful,failed,unfinished,unavailable -e raw=read -o",
        "-f --timestamps=unix,ns --decode-pids=all --strings-in-hex=non-ascii-chars -o",
    ];
    let mut first_opens = None;
    for (number, form) in forms.into_iter().enumerate() {
        let logs = folder.join(format!("logs{number}"));
        strace(&folder, form, &logs);
        let (events, summary) = import(&logs, &folder.join(format!("trace{number}")));
        let shell = events[0].pid;
        let story: Vec<_> = (events.iter())
            .filter(|event| [&odd, &missing].contains(&&event.path))
            .map(|event| {
                (
                    event.op,
                    event.comm.to_string(),
                    event.ppid == shell,
                    event.offset,
                    event.length,
                    event.errno,
                )
            })
            .collect();
        let wanted = [
            (Op::Open, "sh".into(), false, 0, 0, 0),
            (Op::Read, "dd".into(), true, 0, 100, 0),
            (Op::Read, "dd".into(), true, 100, 300, 0),
            (Op::Open, "cat".into(), true, 0, 0, libc::ENOENT),
        ];
        assert_eq!(story, wanted, "{form}");
        let count = |op| events.iter().filter(|event| event.op == op).count();
        assert_eq!(
            [Op::Fork, Op::Exec, Op::Exit].map(count),
            [3, 4, 4],
            "{form}"
        );
        assert_eq!(
            count(Op::Open),
            *first_opens.get_or_insert(count(Op::Open)),
            "{form}"
        );
        let timed = [" -t", " -r", "timestamps"]
            .iter()
            .any(|it| form.contains(it));
        assert_eq!(events[0].flags.contains(Flags::UNTIMED), !timed, "{form}");
        assert_eq!(
            events.iter().any(|event| event.latency_ns > 0),
            form.contains("-T"),
            "{form}"
        );
        assert!(
            !form.ends_with("-o") || summary["skipped_lines"] == 0,
            "{form}: {summary}"
        );
    }
}

#[test]
fn real_fatrace_output_gives_the_opens() {
    if !needs_root() || !needs_tool("fatrace") {
        return;
    }
    let scratch = scratch();
    let mount = Mount::new(&["-t", "tmpfs"], "tmpfs", &scratch.path().join("mount"));
    let file = mount.path().join("a file");
    fs::write(&file, "x").unwrap();
    for (number, times) in [&[][..], &["-t"], &["-t", "-t"]].into_iter().enumerate() {
        let log = scratch.path().join(format!("log{number}"));
        let mut fatrace = Command::new("fatrace");
        fatrace
            .args(["--current-mount", "-o"])
            .arg(&log)
            .args(times)
            .current_dir(mount.path());
        let running = Running::start(&mut fatrace);
        wait_until("fatrace to watch the mount", || {
            let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", running.pid())).unwrap();
            let mut details = descriptors
                .flatten()
                .flat_map(|it| fs::read_to_string(it.path()));
            // One line describes a fanotify descriptor, and one more each of its marks.
            details.any(|text| text.matches("fanotify ").count() > 1)
        });
        File::open(&file).unwrap();
        wait_until("fatrace to report the open", || {
            fs::read_to_string(&log).is_ok_and(|text| text.contains('O') && text.ends_with('\n'))
        });
        drop(running);
        let (events, summary) = import(&log, &scratch.path().join(format!("trace{number}")));
        assert_eq!(
            (&summary["format"], &summary["skipped_lines"]),
            (&"fatrace".into(), &0.into())
        );
        assert_eq!(
            (events[0].op, events[0].path.as_path()),
            (Op::Open, file.as_path())
        );
        assert_eq!(events[0].flags.contains(Flags::UNTIMED), times.is_empty());
    }
}

#[test]
fn children_in_a_pid_namespace_keep_their_parent_and_folder() {
    if !needs_root() || !needs_tool("strace") {
        return;
    }
    let scratch = scratch();
    let folder: PathBuf = scratch.path().canonicalize().unwrap();
    let script = "for d in 1 2 3 4; do (cd $d; cat f; cat f; true) & done; wait";
    let files = ["1/f", "2/f", "3/f", "4/f"].map(|name| folder.join(name));
    for file in &files {
        fs::create_dir(file.parent().unwrap()).unwrap();
        fs::write(file, "x").unwrap();
    }
    for (number, form) in ["-f", "-f -ttt", "-f --decode-pids=pidns", "-ff", "-ff -ttt"]
        .into_iter()
        .enumerate()
    {
        let logs = folder.join(format!("logs{number}"));
        fs::create_dir(&logs).unwrap();
        let mut strace = Command::new("strace");
        strace.args(form.split(' ')).arg("-o").arg(logs.join("log"));
        strace.args(["unshare", "-pf", "sh", "-c", script]);
        succeeds(strace.current_dir(&folder).env_remove("PWD"));
        let (events, _) = import(&logs, &folder.join(format!("trace{number}")));
        for file in &files {
            let is_open = |it: &&Event| it.op == Op::Open && it.path.as_path() == file;
            let parents: Vec<u32> = events.iter().filter(is_open).map(|it| it.ppid).collect();
            assert!(
                matches!(parents[..], [a, b] if a == b && a != 0),
                "{form}: {parents:?}"
            );
        }
        for fork in events.iter().filter(|event| event.op == Op::Fork) {
            let has_run = |it: &Event| it.op == Op::Exit && it.pid == fork.pid;
            assert!(events.iter().any(has_run), "{form}: {fork:?}");
        }
    }
}
