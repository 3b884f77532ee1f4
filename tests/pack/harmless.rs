//! The prefetcher takes nothing that the command needs, and leaves nothing behind.

use std::ffi::OsStr;
use std::fs;
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};

use engine::table::{Episode, Start};
use fuser::{Filesystem, ReplyEntry, Request};
use procfs::process::Process;
use rustix::mount::{UnmountFlags, unmount};

use crate::common::{
    MIB, MemoryCgroup, Running, evict, loaded_bytes, needs_fuse, needs_root, succeeds, wait_until,
    wait_until_loaded, write_cold_file,
};
use crate::sandbox::answer_call;
use crate::setup::{CONTAINER, IDLE, Setup, actor};

/// Takes look-ups, and answers them only when they are dropped.
#[derive(Clone, Default)]
struct Stalled(Arc<Mutex<Vec<ReplyEntry>>>);

impl Filesystem for Stalled {
    fn lookup(&mut self, _: &Request<'_>, _: u64, _: &OsStr, reply: ReplyEntry) {
        self.0.lock().unwrap().push(reply);
    }
}

/// Runs `test` with a pack of `root/data` and of many files on the hung mount `root/hung`. It can
/// ask how many look-ups are stuck there.
fn with_hung_mount(setup: &Setup, test: impl FnOnce(&dyn Fn() -> usize)) {
    struct Release<'a>(&'a Setup, Stalled);
    impl Drop for Release<'_> {
        fn drop(&mut self) {
            let _ = unmount(
                self.0.path("root/hung"),
                UnmountFlags::DETACH | UnmountFlags::FORCE,
            );
            self.1.0.lock().unwrap().clear();
        }
    }
    write_cold_file(&setup.path("root/data"), MIB);
    let names: Vec<String> = (0..50).map(|it| format!("/hung/{it}")).collect();
    let reads = names.iter().map(String::as_str).chain(["/data"]);
    setup.pack(&Vec::from_iter(reads.map(|name| (name, 0, MIB))));
    fs::create_dir(setup.path("root/hung")).unwrap();
    let server = Stalled::default();
    let _session = fuser::spawn_mount2(server.clone(), setup.path("root/hung"), &[]).unwrap();
    let release = Release(setup, server);
    test(&|| release.1.0.lock().unwrap().len());
}

fn start(command: &mut Command) -> Running {
    Running::start_until(command.stdin(Stdio::piped()), "started")
}

fn finish(mut running: Running) {
    drop(running.child.stdin.take());
    assert!(running.wait().success());
}

#[test]
fn a_hung_mount_that_only_the_pack_names_does_not_keep_a_container_alive() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::new();
    with_hung_mount(&setup, |stuck| {
        let container = start(&mut setup.exec(CONTAINER, IDLE));
        wait_until_loaded(&setup.path("root/data"));
        finish(container);
        assert_eq!(stuck(), 0);
    });
}

#[test]
fn a_fuse_mount_is_fetched_from_once_the_command_uses_it() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::new();
    with_hung_mount(&setup, |stuck| {
        let command = [&["env", "--chdir=root/hung", "/bin/sh"], &IDLE[1..]].concat();
        let _running = start(&mut setup.exec(&[], &command));
        wait_until("a look-up on the mount", || stuck() > 0);
    });
}

#[test]
fn the_command_keeps_three_quarters_of_the_processes_that_its_user_has_left() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let Some(setup) = Setup::new().with_actor() else {
        return;
    };
    // No other test, and nobody else, has processes under this id.
    let user = format!("--reuid={}", 3_000_000 + std::process::id());
    let as_user = [
        "setpriv",
        &user,
        "--inh-caps=+dac_read_search",
        "--ambient-caps=+dac_read_search",
    ];
    let sleep = || start(Command::new(as_user[0]).args(&as_user[1..]).args(IDLE));
    let _others: Vec<Running> = (0..40).map(|_| sleep()).collect();
    // The workers that a mount holds up stay for as long as the command.
    with_hung_mount(&setup, |_| {
        for left in [2, 8, 24] {
            let limit = format!("--nproc={}", 40 + 1 + left);
            let wrapper = [&["prlimit", &limit], &as_user[..]].concat();
            evict(&setup.path("root/data"));
            let mut exec = setup.exec(&wrapper, &actor("idle forks"));
            let mut running = start(exec.stdout(Stdio::piped()));
            if left == 24 {
                wait_until_loaded(&setup.path("root/data"));
            }
            drop(running.child.stdin.take());
            let said = std::io::read_to_string(running.child.stdout.take().unwrap()).unwrap();
            let forks: usize = said.trim().parse().unwrap();
            assert!(
                (left - left / 4..=left).contains(&forks),
                "{forks} of {left}"
            );
        }
    });
}

#[test]
fn a_first_process_that_reaps_nothing_is_not_left_a_zombie_for_each_run() {
    if !needs_root() {
        return;
    }
    let setup = Setup::with_data();
    let mut sleeper = Command::new(CONTAINER[0]);
    let script = "echo started >&2; exec cat";
    let container = start(sleeper.args(&CONTAINER[1..]).args(["sh", "-c", script]));
    let first = container.children()[0];
    let zombies = |between: &[&str]| {
        let (target, folder) = (
            format!("--target={first}"),
            format!("--wd={}", setup.path("").display()),
        );
        let wrapper = [&["nsenter", "--pid", "--mount", &target, &folder], between].concat();
        for _ in 0..3 {
            evict(&setup.path("root/data"));
            let running = start(&mut setup.exec(&wrapper, IDLE));
            wait_until_loaded(&setup.path("root/data"));
            finish(running);
            wait_until("nothing to be left", || setup.companions() == 0);
        }
        let all = procfs::process::all_processes().unwrap().flatten();
        all.flat_map(|it| it.stat())
            .filter(|it| it.ppid as u32 == first)
            .count()
    };
    assert_eq!(zombies(&[]), 0);
    assert_eq!(zombies(&["sh", "-c", r#""$@"; exit"#, "sh"]), 1);
}

#[test]
fn neither_root_nor_an_argument_outlasts_the_commands_own() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let Some(setup) = Setup::new().with_actor() else {
        return;
    };
    // The mount keeps the prefetcher waiting, beside the process that a container's first one gets.
    with_hung_mount(&setup, |_| {
        let container =
            start(&mut setup.exec(CONTAINER, &actor("wipe made-up-word setuid 54321 idle")));
        let is_harmless = |it: &Process| {
            let status = it.status().unwrap();
            [status.ruid, status.euid, status.suid]
                .iter()
                .all(|&id| id != 0)
                && status.capprm == 0
        };
        assert_eq!(setup.companions(), 2);
        for companion in setup.companion_processes() {
            assert_eq!(companion.cmdline().unwrap().len(), 1);
            wait_until("root to be given up", || is_harmless(&companion));
        }
        finish(container);
    });
}

#[test]
fn a_file_that_the_command_leases_is_not_opened() {
    let Some(setup) = Setup::new().with_actor() else {
        return;
    };
    let files = ["root/leased", "root/data"].map(|name| setup.path(name));
    files.iter().for_each(|it| write_cold_file(it, MIB));
    let command = actor("lease root/leased read root/data 0");
    succeeds(&mut setup.exec_with(&[], "--record pack --root root", &command));
    files.iter().for_each(|it| evict(it));
    setup.prefetch(&mut setup.exec(&[], IDLE));
    assert_eq!(files.map(|it| loaded_bytes(&it)), [0, MIB]);
    succeeds(&mut setup.exec(&[], &command));
}

/// It forks, which it could not in a PID namespace whose first process has ended.
const COMMAND: &[&str] = &["sh", "-c", "/bin/true && exit 7"];

#[track_caller]
fn runs_after_one_warning(exec: &mut Command, cause: &str) {
    let output = exec.output().unwrap();
    let warning = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(7), "{warning}");
    assert!(
        warning.lines().count() == 1 && warning.contains(cause),
        "{warning}"
    );
}

#[test]
fn the_command_runs_with_an_empty_root_or_a_filter_that_kills() {
    let setup = Setup::with_data();
    runs_after_one_warning(
        &mut setup.exec_with(&[], "--pack pack --root=", COMMAND),
        "--root is empty",
    );
    let mut exec = setup.exec(&[], COMMAND);
    answer_call(&mut exec, libc::SYS_openat2, libc::SECCOMP_RET_KILL_PROCESS);
    runs_after_one_warning(&mut exec, "seccomp");
}

#[test]
fn the_command_gets_the_pid_namespace_that_was_made_for_its_children() {
    if needs_root() {
        let setup = Setup::with_data();
        runs_after_one_warning(
            &mut setup.exec(&["unshare", "--pid"], COMMAND),
            "PID namespace",
        );
    }
}

#[test]
fn the_command_runs_where_the_pack_does_not_fit_into_memory() {
    let Some(cgroup) = MemoryCgroup::new(32 * MIB) else {
        return;
    };
    let setup = Setup::with_data();
    let mut pack = store::pack::load(&setup.path("pack")).unwrap();
    let episode = Episode {
        start: Start::Launch,
        user: 0,
        triggers: vec![pack.startup[0].file],
        variants: Vec::new(),
    };
    pack.episodes = vec![episode; 400_000];
    fs::write(setup.path("pack"), store::pack::encode(&pack)).unwrap();
    let mut exec = setup.exec(&[], COMMAND);
    cgroup.add_before_exec(&mut exec);
    runs_after_one_warning(&mut exec, "memory");
}
