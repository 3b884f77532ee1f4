//! top and doctor, against the real kernel and a real agent.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::common::{
    Running, binary, evict, fails, forefetch, install, json, needs_root, needs_tool, scratch,
    succeeds, wait_for, with_socket, write_cold_file,
};

fn check<'a>(diagnosis: &'a Value, name: &str) -> &'a Value {
    let mut checks = diagnosis["checks"].as_array().unwrap().iter();
    checks
        .find(|check| check["name"] == name)
        .unwrap_or_else(|| panic!("{name}: {diagnosis}"))
}

#[test]
fn top_without_an_agent_says_how_to_start_one() {
    let scratch = scratch();
    assert!(
        fails(&mut with_socket("top", &scratch.path().join("socket")))
            .contains("no agent is listening")
    );
}

#[test]
fn doctor_and_top_find_a_running_agent() {
    if !needs_root() {
        return;
    }
    let scratch = scratch();
    let socket = scratch.path().join("socket");
    let before = json(&mut with_socket("doctor", &socket));
    assert_eq!(
        [
            &check(&before, "probe")["level"],
            &check(&before, "agent")["level"]
        ],
        ["ok", "note"]
    );
    let agent = Running::start_until(
        with_socket("agent", &socket)
            .arg("--under")
            .arg(scratch.path()),
        "listening on",
    );
    assert_eq!(
        check(&json(&mut with_socket("doctor", &socket)), "agent")["level"],
        "ok"
    );
    assert_eq!(json(&mut with_socket("top", &socket))["pid"], agent.pid());
    assert!(succeeds(&mut with_socket("top", &socket)).contains("waited"));
}

/// A terminal of 80 by 24 that runs `top`, and then says how that ended.
struct Terminal(tempfile::TempDir);

impl Terminal {
    fn with_top(socket: &Path) -> Self {
        let terminal = Self(tempfile::tempdir().unwrap());
        let script = r#""$0" top --interval 100ms --socket "$1"; echo "ended with $?"; read -r _"#;
        let mut start = terminal.tmux(&["new-session", "-d", "-x80", "-y24", "sh", "-c", script]);
        succeeds(start.arg(binary()).arg(socket));
        terminal
    }

    fn tmux(&self, words: &[&str]) -> Command {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]);
        tmux.arg(self.0.path().join("socket")).args(words);
        tmux
    }

    #[track_caller]
    fn once_it_shows(&self, text: &str) -> String {
        wait_for(text, || {
            let screen = succeeds(&mut self.tmux(&["capture-pane", "-p", "-J"]));
            screen.contains(text).then_some(screen)
        })
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _already_gone = self.tmux(&["kill-server"]).output();
    }
}

#[test]
fn top_in_a_terminal_shows_odd_names_as_text_outlives_its_agent_and_cleans_up() {
    if !needs_root() || !needs_tool("tmux") {
        return;
    }
    let scratch = scratch();
    let [program, trace, table, socket] =
        ["reader", "trace", "table", "socket"].map(|name| scratch.path().join(name));
    let data = scratch.path().join(OsStr::from_bytes(b"a\x1b[2J\nb\xff"));
    write_cold_file(&data, 1 << 16);
    install("/bin/cat", &program);
    let mut record = forefetch();
    record.args(["record", "-o"]).arg(&trace).arg("--");
    succeeds(record.args([&program, &data]));
    succeeds(forefetch().arg("train").arg(&trace).arg("-o").arg(&table));
    let mut agent = with_socket("agent", &socket);
    agent.arg("--table").arg(&table).arg("--under");
    let mut agent = Running::start_until(agent.arg(scratch.path()), "listening on");

    let terminal = Terminal::with_top(&socket);
    terminal.once_it_shows("q quit");
    evict(&data);
    // It waits for its input, so only the agent reads the data.
    let _reader = Running::start(Command::new(&program).stdin(Stdio::piped()));
    terminal.once_it_shows("last fetched for reader");
    terminal.once_it_shows(r"/a\u{1b}[2J\nb\xff");
    agent.stop();
    terminal.once_it_shows("Trying again: no agent is listening");
    succeeds(&mut terminal.tmux(&["send-keys", "q"]));
    assert!(!terminal.once_it_shows("ended with 0").contains("q quit"));
}

#[test]
fn doctor_without_capabilities_fails_and_names_them() {
    if !needs_root() || !needs_tool("setpriv") {
        return;
    }
    let scratch = scratch();
    let mut command = Command::new("setpriv");
    command
        .args(["--bounding-set=-bpf,-perfmon,-sys_admin", "--inh-caps=-all"])
        .arg(binary());
    let output = command
        .args(["doctor", "--json", "--socket"])
        .arg(scratch.path().join("socket"))
        .output()
        .unwrap();
    let diagnosis: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), &diagnosis["ok"]),
        (Some(1), &false.into())
    );
    assert!(
        check(&diagnosis, "privileges")["remedy"]
            .as_str()
            .unwrap()
            .contains("CAP_BPF")
    );
    let way_out = check(&diagnosis, "exec")["remedy"].as_str().unwrap();
    assert!(way_out.contains("forefetch exec --pack"));
}
