//! What one user's hints cannot do: reach other files, take over the agent, or hold anyone up.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;

use std::process::Command;

use forefetch_hint::{Error, Hint};

use crate::common::{
    self, MIB, Mount, fails, loaded_bytes, needs_fuse, needs_root, succeeds, wait_until,
    wait_until_loaded,
};
use crate::hung_mount::HungMount;
use crate::setup::Setup;
use crate::users::{TEAM, guarded_files};

#[test]
fn a_user_gets_only_the_files_that_the_user_can_read() {
    if !needs_root() || !common::needs_tool("setpriv") {
        return;
    }
    let setup = Setup::new();
    // Unlike the scratch folder, the socket's is within every user's reach.
    let disk = Mount::image("ext4", 16, &setup.socket().with_file_name("disk"));
    let binary = setup.socket().with_file_name("forefetch");
    common::install(common::binary(), &binary);
    let at = |name: &str| disk.path().join(name);
    let files = guarded_files(disk.path());
    symlink("secret", at("link")).unwrap();
    succeeds(Command::new("mkfifo").arg("-m666").arg(at("fifo")));
    let agent = setup.untrained_agent();

    let mut command = Command::new("setpriv");
    command
        .args([
            "--reuid=65534",
            "--regid=65534",
            &format!("--groups={TEAM}"),
        ])
        .arg(binary);
    command.args(["hint", "--socket"]).arg(setup.socket());
    command.args(&files).args(["link", "fifo"].map(at));
    command.arg(format!(
        "/proc/{}/root{}",
        agent.pid(),
        at("secret").display()
    ));
    assert!(fails(&mut command).contains("Permission denied"));
    assert_eq!(setup.hint_counter("fetched_bytes"), 2 * MIB);
    wait_until_loaded(&at("public"));
    wait_until_loaded(&at("teams"));
    assert_eq!(files.map(|it| loaded_bytes(&it)), [0, 0, 0, MIB, MIB]);

    succeeds(setup.command("hint").arg(at("link")));
    wait_until_loaded(&at("secret"));
}

#[test]
fn a_users_streams_share_the_quotas_and_get_them_back() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let _agent = setup.untrained_agent();
    // Too large for any horizon, and sparse, so that the hints after it stay unread.
    let huge = setup.path("huge");
    fs::File::create(&huge).unwrap().set_len(2 << 30).unwrap();
    let (mut first, mut second) = (setup.hint_stream(), setup.hint_stream());
    let refusal = |result| match result {
        Err(Error::Quota {
            accepted, reason, ..
        }) => (accepted, reason),
        other => panic!("{other:?}"),
    };
    first.extend([Hint::file(&huge)]).unwrap();
    second.extend([Hint::file(&huge)]).unwrap();

    let (accepted, reason) = refusal(first.extend(std::iter::repeat(Hint::file("/a"))));
    assert!(
        accepted == 99_998 && reason.contains("100000"),
        "{accepted}: {reason}"
    );
    assert_eq!(refusal(second.extend([Hint::file("/b")])).0, 0);
    drop(first);
    wait_until("the first stream to end", || {
        setup.hint_counter("streams") == 1
    });
    second.extend([Hint::file("/b")]).unwrap();

    let long_names = (0..).map(|n| Hint::file(format!("/{n:04000}")));
    assert!(refusal(second.extend(long_names)).1.contains("32 MiB"));
    second.cancel().unwrap();
    assert!(fails(setup.command("hint").arg(&huge)).contains("1024 MiB"));
}

#[test]
fn a_hung_mount_and_bad_clients_delay_neither_other_streams_nor_shutdown() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    let setup = Setup::new();
    let healthy = setup.cold_file("healthy", MIB);
    fs::create_dir(setup.path("hung")).unwrap();
    symlink("hung", setup.path("link")).unwrap();
    let hung = HungMount::mount(setup.path("hung"));
    let mut agent = setup.untrained_agent();

    let mut stuck = setup.hint_stream();
    stuck
        .extend((0..100).map(|n| Hint::file(setup.path(&format!("link/{n}")))))
        .unwrap();
    hung.wait_for_a_stuck_lookup();
    let [_stalled, malformed] = ["{\"op\":\"ad", "{\"op\":\"dance\"}\n"].map(|line| {
        let mut socket = UnixStream::connect(setup.socket()).unwrap();
        write!(socket, "{{\"version\":1,\"request\":\"hint\"}}\n{line}").unwrap();
        socket
    });
    let answers: Vec<String> = BufReader::new(malformed)
        .lines()
        .map(Result::unwrap)
        .collect();
    assert!(
        answers[0] == r#"{"ok":true}"# && answers[1].contains("malformed"),
        "{answers:?}"
    );

    let mut stream = setup.hint_stream();
    stream.extend([Hint::file(&healthy)]).unwrap();
    wait_until_loaded(&healthy);
    drop(stuck);
    wait_until("only two streams to be left", || {
        setup.hint_counter("streams") == 2
    });
    agent.stop();
    assert!(matches!(stream.cancel(), Err(Error::Io(_))));
}
