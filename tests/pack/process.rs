//! The command cannot tell that `exec` came before it.

use std::io::Read;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};

use crate::common::{
    Running, compile, needs_root, needs_tool, succeeds, wait_until, wait_until_loaded,
};
use crate::sandbox::refuse_new_calls;
use crate::setup::{CONTAINER, Setup};

/// Runs `report.c` until the prefetcher has ended and `sleepers` are left. Returns its pid as we
/// see it, and what it said.
fn report(setup: &Setup, exec: &mut Command, sleepers: usize) -> (u32, String) {
    compile(include_str!("report.c"), &setup.path("report"));
    let mut running = Running::start_until(exec.stdin(Stdio::piped()), "started");
    wait_until_loaded(&setup.path("root/data"));
    wait_until("the prefetcher to end", || setup.companions() == sleepers);
    drop(running.child.stdin.take());
    assert!(running.wait().success());
    wait_until("nothing to be left", || setup.companions() == 0);
    (running.pid(), running.log().replace("started\n", ""))
}

fn as_subreaper(command: &mut Command) -> &mut Command {
    let pid = Some(rustix::process::getpid());
    // SAFETY: one system call neither allocates nor takes a lock.
    unsafe { command.pre_exec(move || Ok(rustix::process::set_child_subreaper(pid)?)) }
}

#[test]
fn the_command_keeps_the_pid_and_has_no_child() {
    if !needs_tool("cc") {
        return;
    }
    let setup = Setup::with_data();
    let (pid, said) = report(&setup, &mut setup.exec(&[], &["./report"]), 0);
    assert_eq!(said, format!("pid {pid}, child 0, SIGCHLD 0\n"));
}

#[test]
fn nor_has_one_that_adopts_orphans_and_nothing_outlives_it() {
    if !needs_tool("cc") {
        return;
    }
    let setup = Setup::with_data();
    let (pid, said) = report(&setup, as_subreaper(&mut setup.exec(&[], &["./report"])), 1);
    assert_eq!(said, format!("pid {pid}, child 0, SIGCHLD 0\n"));
}

#[test]
fn nor_has_the_first_process_of_a_container() {
    if !needs_root() || !needs_tool("cc") {
        return;
    }
    let setup = Setup::with_data();
    let (_, said) = report(&setup, &mut setup.exec(CONTAINER, &["./report"]), 1);
    assert_eq!(said, "pid 1, child 0, SIGCHLD 0\n");
}

#[test]
fn a_pipe_closes_with_the_commands_end_of_it_even_in_a_sandbox() {
    let setup = Setup::with_data();
    let wrapper = ["sh", "-c", r#"exec "$@" 7>&1"#, "sh"];
    let mut exec = setup.exec(&wrapper, &["sh", "-c", "echo all; exec >&- 7>&-; read _"]);
    // This keeps a companion alive for as long as the command.
    refuse_new_calls(as_subreaper(&mut exec));
    let mut running = Running::start(exec.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut pipe = running.child.stdout.take().unwrap();
    let reader = std::thread::spawn(move || pipe.read_to_end(&mut Vec::new()).unwrap());
    wait_until("the pipe to close", || reader.is_finished());
    assert_eq!(reader.join().unwrap(), "all\n".len());
    assert!(setup.companions() > 0);
    running.kill();
    wait_until("nothing to be left", || setup.companions() == 0);
}

#[test]
fn signals_limits_and_descriptors_are_inherited_as_they_are() {
    let setup = Setup::with_data();
    let signals = ["grep", "^Sig[BIP]", "/proc/self/status"];
    let rest = ["sh", "-c", "ulimit -a; pwd; umask; env; ls /proc/$$/fd"];
    for prepare in ["", "--ignore-signal=PIPE,CHLD --block-signal=USR1,CHLD"] {
        let script = format!(r#"exec env {prepare} "$@" <&- 5</dev/null"#);
        let wrapper = ["sh", "-c", &script, "sh"];
        for command in [signals, rest] {
            let mut plain = Command::new("sh");
            plain
                .args(&wrapper[1..])
                .args(command)
                .env("XDG_CACHE_HOME", setup.path("cache"))
                .current_dir(setup.path(""));
            assert_eq!(
                succeeds(&mut setup.exec(&wrapper, &command)),
                succeeds(&mut plain)
            );
        }
    }
}

#[test]
fn the_exit_status_is_the_commands_or_a_shells() {
    let setup = Setup::with_data();
    let status = |command| setup.exec(&[], command).output().unwrap().status;
    assert_eq!(status(&["sh", "-c", "exit 42"]).code(), Some(42));
    assert_eq!(
        status(&["sh", "-c", "kill $$"]).signal(),
        Some(libc::SIGTERM)
    );
    assert_eq!(status(&["./no-such-program"]).code(), Some(127));
    assert_eq!(status(&["./pack"]).code(), Some(126));
}
