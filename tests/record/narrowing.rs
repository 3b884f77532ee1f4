//! What is left out of a trace.

use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::Site;
use crate::common::{Cgroup, Running, needs_root, succeeds};

#[test]
fn excluded_paths_and_programs_leave_no_name_in_the_trace() {
    if !needs_root() {
        return;
    }
    let site = Site::new();
    std::fs::create_dir(site.files.join("private")).unwrap();
    for name in ["private/secret", "secret.key", "secret-of-head", "public"] {
        site.touch(name);
    }
    let script =
        "cat private/secret secret.key; cat private/secret-absent; head secret-of-head; cat public";
    let mut record = site.record();
    record.arg("--exclude").arg(site.files.join("private"));
    succeeds(record.args([
        "--exclude",
        "*.key",
        "--exclude-program",
        "head",
        "--",
        "sh",
        "-c",
        script,
    ]));
    assert_eq!(site.opened(), ["public"]);
    let mut telling = site.events();
    telling.retain(|event| {
        event.path.to_string().contains("secret") || event.comm.as_bytes() == b"head"
    });
    assert_eq!(telling, []);
}

#[test]
fn an_excluded_user_is_left_out() {
    if !needs_root() {
        return;
    }
    let site = Site::new();
    site.touch("shared");
    let mut recorder = site.watch(&["--exclude-user", "4242"]);
    for uid in [4242, 4243] {
        // The user may not be allowed to walk to the file, but can read what root has opened.
        let file = std::fs::File::open(site.files.join("shared")).unwrap();
        succeeds(Command::new("cat").stdin(file).uid(uid));
    }
    recorder.stop();
    let by = |uid| site.events().iter().any(|event| event.uid == uid);
    assert_eq!((by(4242), by(4243)), (false, true));
}

#[test]
fn a_cgroup_narrows_the_trace_to_its_processes() {
    if !needs_root() {
        return;
    }
    let (site, cgroup) = (Site::new(), Cgroup::new());
    site.touch("inside");
    let mut recorder = Running::start(site.record().arg("--cgroup").arg(cgroup.path()));
    recorder.wait_for_log("recording to");
    site.touch("outside");
    succeeds(cgroup.command("cat").arg(site.files.join("inside")));
    recorder.stop();
    assert_eq!(site.opened(), ["inside"]);
}
