//! `exec --record`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{Command, Stdio};

use engine::{PageSet, Pages};
use rustix::process::Signal;

use crate::common::{
    MIB, Running, evict, fails, install, json, loaded_bytes, needs_root, succeeds, write_cold_file,
};
use crate::sandbox::{REFUSE, answer_call, refuse_new_calls};
use crate::setup::{CONTAINER, IDLE, NOBODY, Setup, actor};

const RECORD: &str = "--record pack --root root";

/// With the actor, and 16 MiB in `root/data` that have just been written.
fn setup() -> Option<Setup> {
    let setup = Setup::new().with_actor()?;
    fs::write(setup.path("root/data"), vec![b'x'; 16 * MIB]).unwrap();
    Some(setup)
}

fn mebibytes(starts: &[usize]) -> PageSet {
    let pages = |&at: &usize| Pages::covering((at * MIB) as u64, MIB as u64);
    starts.iter().map(pages).collect()
}

#[test]
fn each_way_of_reading_gives_its_range_in_threads_and_children_too() {
    let Some(setup) = setup() else { return };
    let script =
        "root/actor read root/data 1 thread pread root/data 3 exec root/actor read root/data 5
        cd root && ./actor send data 7; exit";
    let mut record = setup.exec_with(&[], RECORD, &["sh", "-c", script]);
    succeeds(refuse_new_calls(&mut record));
    assert_eq!(setup.packed("pack", "/data"), mebibytes(&[1, 3, 5, 7]));

    evict(&setup.path("root/data"));
    setup.prefetch(&mut setup.exec(&[], IDLE));
    assert_eq!(loaded_bytes(&setup.path("root/data")), 4 * MIB);
}

#[test]
fn of_a_cached_mapping_only_the_touched_parts_are_packed() {
    let Some(setup) = setup() else { return };
    let script =
        "touch-and-unmap root/data 2 touch root/data 6 exec root/actor thread touch root/data 12";
    succeeds(&mut setup.exec_with(&[], RECORD, &actor(script)));
    // The kernel maps no more around a fault than one page table holds.
    let packed = setup.packed("pack", "/data");
    for at in [2, 6, 12] {
        let page = Pages::covering((at * MIB) as u64, 1);
        assert_eq!(packed.missing(page).count(), 0, "MiB {at}: {packed:?}");
    }
    assert!(packed.bytes() <= 7 * MIB as u64, "{packed:?}");
    assert!(!setup.packed("pack", "/actor").is_empty());
}

#[test]
fn the_pack_has_what_the_next_run_will_need() {
    let setup = Setup::new();
    let script = "#!/bin/sh\ncd root; cat link compiled; ls folder; test -e absent
        echo a >new; mv new compiled; echo b >scratch; echo c >output; cat scratch output; rm scratch";
    fs::write(setup.path("script"), script).unwrap();
    install(setup.path("script"), &setup.path("root/script"));
    fs::write(setup.path("root/real"), "content").unwrap();
    fs::create_dir(setup.path("root/folder")).unwrap();
    symlink("real", setup.path("root/link")).unwrap();
    succeeds(&mut setup.exec_with(&[], RECORD, &["root/script"]));

    let contents = json(&mut setup.forefetch("explain pack --all"));
    assert_eq!(contents["programs"][0], "/script");
    let files = contents["files"].as_array().unwrap();
    for (name, action) in [
        ("/script", "read"),
        ("/link", "look up"),
        ("/real", "read"),
        ("/compiled", "read"),
        ("/folder", "list"),
        ("/absent", "look up"),
        ("/output", "look up"),
    ] {
        let file = files.iter().find(|it| it["path"] == name);
        assert_eq!(
            file.map(|it| &it["action"]),
            Some(&action.into()),
            "{name}: {contents}"
        );
    }
    assert!(setup.packed("pack", "/scratch").is_empty());
}

#[test]
fn a_user_records_as_the_first_process_of_a_container() {
    let Some(setup) = needs_root().then(setup).flatten() else {
        return;
    };
    // This user cannot walk to the scratch folder.
    let bind = r#"mount --bind . /mnt && cd /mnt && chown 65534 . && exec "$@""#;
    let wrapper = [CONTAINER, &["sh", "-c", bind, "sh"], NOBODY].concat();
    succeeds(&mut setup.exec_with(&wrapper, RECORD, &actor("read root/data 1")));
    assert_eq!(setup.packed("pack", "/data"), mebibytes(&[1]));
}

#[test]
fn root_without_the_right_to_trace_follows_a_change_of_user() {
    let Some(setup) = needs_root().then(setup).flatten() else {
        return;
    };
    let bind = r#"mount --bind . /mnt && cd /mnt && exec setpriv --bounding-set=-sys_ptrace "$@""#;
    let wrapper = ["unshare", "--mount", "sh", "-c", bind, "sh"];
    let record = |script| {
        setup
            .exec_with(&wrapper, RECORD, &actor(script))
            .output()
            .unwrap()
    };
    assert!(
        record("setuid 54321 exec root/actor read root/data 1")
            .status
            .success()
    );
    assert_eq!(setup.packed("pack", "/data"), mebibytes(&[1]));

    let warning = String::from_utf8(record("setuid 54321 read root/data 1").stderr).unwrap();
    assert!(warning.contains("CAP_SYS_PTRACE"), "{warning}");
}

#[test]
fn a_server_is_recorded_until_a_signal_stops_it() {
    let Some(setup) = setup() else { return };
    let mut record = setup.exec_with(&[], RECORD, &actor("touch root/data 4 idle"));
    let mut running = Running::start_until(record.stdin(Stdio::piped()), "started");
    running.signal(Signal::TERM);
    assert_eq!(running.wait().code(), Some(128 + libc::SIGTERM));
    assert!(!setup.packed("pack", "/data").is_empty());
}

#[test]
fn after_the_given_time_the_command_and_its_children_are_stopped() {
    let setup = Setup::new();
    let script = "trap 'echo stopped; exit 1' TERM; cat <&3 & wait";
    let wrapper = ["sh", "-c", r#"exec "$@" 3<&0"#, "sh"];
    let mut record = setup.exec_with(&wrapper, "--record pack --for 3s", &["sh", "-c", script]);
    let mut running = Running::start(record.stdin(Stdio::piped()).stdout(Stdio::piped()));
    // The pipe closes only when `cat` has ended too.
    let said = std::io::read_to_string(running.child.stdout.take().unwrap()).unwrap();
    assert_eq!(
        (said.as_str(), running.wait().code()),
        ("stopped\n", Some(0))
    );
    assert!(store::pack::is_pack(&setup.path("pack")));
}

#[test]
fn a_command_that_is_busy_with_files_never_sees_or_keeps_another_affinity() {
    let Some(setup) = setup() else { return };
    let script = "root/actor look root processors look root thread processors
        root/actor look root exec root/actor processors
        grep Cpus_allowed: /proc/self/status
        taskset -c $(sed -n 's/Cpus_allowed_list:.*[^0-9]//p' /proc/self/status) \
            root/actor look root processors
        root/actor look root debug processors";
    let mut alone = Command::new("sh");
    let alone = succeeds(alone.args(["-c", script]).current_dir(setup.path("")));
    let mut record = setup.exec_with(&[], RECORD, &["sh", "-c", script]);
    assert_eq!((succeeds(&mut record), alone.lines().count()), (alone, 6));
}

#[test]
fn job_control_works_within_a_recorded_command() {
    let Some(setup) = setup() else { return };
    succeeds(&mut setup.exec_with(&[], RECORD, &actor("stop-child")));
}

#[test]
fn a_debugger_and_a_setuid_program_work_as_they_would_alone() {
    let Some(setup) = needs_root().then(setup).flatten() else {
        return;
    };
    succeeds(&mut setup.exec_with(&[], RECORD, &actor("read root/data 1 debug")));
    assert_eq!(setup.packed("pack", "/data"), mebibytes(&[1]));

    install(setup.path("root/actor"), &setup.path("setuid"));
    fs::set_permissions(setup.path("setuid"), Permissions::from_mode(0o4755)).unwrap();
    let bind = r#"mount --bind . /mnt && cd /mnt && chown 65534 . && exec "$@""#;
    let wrapper = [&["unshare", "--mount", "sh", "-c", bind, "sh"], NOBODY].concat();
    let script = ["sh", "-c", "./setuid euid; root/actor read root/data 2"];
    assert_eq!(
        succeeds(&mut setup.exec_with(&wrapper, RECORD, &script)),
        "0\n"
    );
    assert_eq!(setup.packed("pack", "/data"), mebibytes(&[2]));
}

#[test]
fn the_status_is_the_commands_unless_no_pack_was_written() {
    let setup = Setup::with_data();
    let before = fs::read(setup.path("pack")).unwrap();
    let status = |options, command| {
        setup
            .exec_with(&[], options, command)
            .output()
            .unwrap()
            .status
            .code()
    };
    assert_eq!(status(RECORD, &["./no-such-program"]), Some(127));
    assert_eq!(status(RECORD, &["true"]), Some(125));
    assert_eq!(fs::read(setup.path("pack")).unwrap(), before);
    assert_eq!(status("--record pack", &["sh", "-c", "exit 42"]), Some(42));
    assert_ne!(fs::read(setup.path("pack")).unwrap(), before);
}

#[test]
fn a_recording_that_cannot_work_is_refused_before_the_command_runs() {
    let setup = Setup::new();
    write_cold_file(&setup.path("notes"), 10);
    let record = |options| setup.exec_with(&[], options, &["touch", "ran"]);
    let refused = |command: &mut Command, cause| {
        let message = fails(command);
        assert!(message.contains(cause), "{message}");
    };
    refused(&mut record("--record notes"), "is not a pack");
    refused(&mut record("--record -"), "not the name of a file");
    refused(&mut record("--record absent/pack"), "No such file");
    refused(
        &mut record("--record pack --root absent"),
        "cannot open absent",
    );
    refused(
        answer_call(&mut record(RECORD), libc::SYS_ptrace, REFUSE),
        "ptrace is refused",
    );
    assert!(!setup.path("ran").exists() && !setup.path("-").exists());
}
