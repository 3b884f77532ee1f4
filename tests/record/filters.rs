//! What is left out of a trace.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use crate::common::{Cgroup, Running, forefetch_in, install, needs_root, succeeds};
use crate::setup::Setup;

#[test]
fn excluded_paths_and_programs_leave_no_name_in_the_trace() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    std::fs::create_dir(setup.files.join("private")).unwrap();
    for name in ["private/secret", "secret.key", "secret-of-head", "public"] {
        setup.touch(name);
    }
    let script =
        "cat private/secret secret.key; cat private/secret-absent; head secret-of-head; cat public";
    let mut record = setup.record();
    record.arg("--exclude").arg(setup.files.join("private"));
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
    assert_eq!(setup.opened(), ["public"]);
    let mut telling = setup.events();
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
    let setup = Setup::new();
    setup.touch("shared");
    let mut recorder = setup.watch(&["--exclude-user", "4242"]);
    for uid in [4242, 4243] {
        // The user may not be allowed to walk to the file, but can read what root has opened.
        let file = std::fs::File::open(setup.files.join("shared")).unwrap();
        succeeds(Command::new("cat").stdin(file).uid(uid));
    }
    recorder.stop();
    let by = |uid| setup.events().iter().any(|event| event.uid == uid);
    assert_eq!((by(4242), by(4243)), (false, true));
}

#[test]
fn a_cgroup_narrows_the_trace_to_its_processes() {
    if !needs_root() {
        return;
    }
    let (setup, cgroup) = (Setup::new(), Cgroup::new());
    setup.touch("inside");
    let mut recorder = Running::start_until(
        setup.record().arg("--cgroup").arg(cgroup.path()),
        "recording to",
    );
    setup.touch("outside");
    succeeds(cgroup.command("cat").arg(setup.files.join("inside")));
    recorder.stop();
    assert_eq!(setup.opened(), ["inside"]);
}

#[test]
fn an_empty_recording_names_the_options_that_may_be_to_blame() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    for (options, cause) in [
        ("--under /no-such", "check --under"),
        ("--exclude /", "check --exclude"),
    ] {
        let output = setup
            .record()
            .args(options.split(' '))
            .args(["--", "true"])
            .output()
            .unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && message.contains("empty") && message.contains(cause),
            "{message}"
        );
    }
}

#[test]
fn a_cgroup_that_is_made_again_stays_watched() {
    if !needs_root() {
        return;
    }
    let (setup, cgroup) = (Setup::new(), Cgroup::new());
    setup.touch("after");
    let mut recorder = Running::start_until(
        setup.record().arg("--cgroup").arg(cgroup.path()),
        "recording to",
    );
    std::fs::remove_dir(cgroup.path()).unwrap();
    std::fs::create_dir(cgroup.path()).unwrap();
    recorder.wait_for_log("new cgroup");
    succeeds(cgroup.command("cat").arg(setup.files.join("after")));
    recorder.stop();
    assert_eq!(setup.opened(), ["after"]);
}

#[test]
fn with_a_cgroup_the_command_only_says_for_how_long() {
    if !needs_root() {
        return;
    }
    let (setup, cgroup) = (Setup::new(), Cgroup::new());
    setup.touch("inside");
    setup.touch("outside");
    let mut record = setup.record();
    record.arg("--cgroup").arg(cgroup.path());
    record.args([
        "--",
        "sh",
        "-c",
        "cat outside; echo started >&2; read _; exit 3",
    ]);
    let mut recorder = Running::start_until(record.stdin(Stdio::piped()), "started");
    succeeds(cgroup.command("cat").arg(setup.files.join("inside")));
    drop(recorder.child.stdin.take());
    assert_eq!(recorder.wait().code(), Some(3));
    assert_eq!(setup.opened(), ["inside"]);
}

#[test]
fn recording_only_an_engines_client_gets_a_warning() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    install("/bin/true", &setup.files.join("docker"));
    let warning = |mut command: Command| {
        let output = command
            .args(["--", "sh", "-c", "./docker run"])
            .output()
            .unwrap();
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(warning(setup.record()).contains("add --cgroup"));
    assert!(warning(forefetch_in(&setup.files, "exec --record pack")).contains("inside it"));
}
