//! What one user's hints cannot do: reach other files, take over the agent, or hold anyone up.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{PermissionsExt, chown, symlink};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use forefetch_hint::{Error, Hint};

use super::{agent, connect, figure};
use crate::common::{self, Mount, fails, needs, needs_root, succeeds, wait_until};
use crate::hung_mount::Hung;
use crate::rig::{MIB, Rig, cached_bytes, wait_until_cached};

#[test]
fn a_user_gets_only_the_files_that_the_user_can_read() {
    if !needs_root() || !common::needs_tool("setpriv") {
        return;
    }
    let rig = Rig::new();
    // Unlike the scratch folder, the socket's is within every user's reach.
    let disk = Mount::image("ext4", 16, &rig.socket().with_file_name("disk"));
    let binary = rig.socket().with_file_name("forefetch");
    succeeds(Command::new("install").arg(common::binary()).arg(&binary));
    let at = |name: &str| disk.path().join(name);
    let set_mode =
        |name, mode| fs::set_permissions(at(name), Permissions::from_mode(mode)).unwrap();
    let files = [
        ("secret", 0o600),
        ("closed/inner", 0o644),
        ("roots", 0o640),
        ("public", 0o644),
        ("teams", 0o640),
    ];
    for (name, mode) in files {
        common::write_cold_file(&at(name), MIB);
        set_mode(name, mode);
    }
    set_mode("closed", 0o700);
    chown(at("teams"), None, Some(4242)).unwrap();
    symlink("secret", at("link")).unwrap();
    succeeds(Command::new("mkfifo").arg("-m666").arg(at("fifo")));
    let agent = agent(&rig);

    let mut command = Command::new("setpriv");
    command
        .args(["--reuid=65534", "--regid=65534", "--groups=4242"])
        .arg(binary);
    command.args(["hint", "--socket"]).arg(rig.socket());
    command
        .args(files.map(|(name, _)| at(name)))
        .args(["link", "fifo"].map(at));
    command.arg(format!(
        "/proc/{}/root{}",
        agent.pid(),
        at("secret").display()
    ));
    assert!(fails(&mut command).contains("Permission denied"));
    assert_eq!(figure(&rig, "fetched_bytes"), 2 * MIB);
    wait_until_cached(&at("public"));
    wait_until_cached(&at("teams"));
    assert_eq!(
        files.map(|(name, _)| cached_bytes(&at(name))),
        [0, 0, 0, MIB, MIB]
    );

    succeeds(rig.command("hint").arg(at("link")));
    wait_until_cached(&at("secret"));
}

#[test]
fn a_users_streams_share_the_quotas_and_get_them_back() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let _agent = agent(&rig);
    // Too large for any horizon, and sparse, so that the hints after it stay unread.
    let huge = rig.path("huge");
    fs::File::create(&huge).unwrap().set_len(2 << 30).unwrap();
    let (mut first, mut second) = (connect(&rig), connect(&rig));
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
    wait_until("the quota to come back", || {
        second.extend([Hint::file("/b")]).is_ok()
    });

    let long_names = (0..).map(|n| Hint::file(format!("/{n:04000}")));
    assert!(refusal(second.extend(long_names)).1.contains("32 MiB"));
    second.cancel().unwrap();
    assert!(fails(rig.command("hint").arg(&huge)).contains("1024 MiB"));
}

#[test]
fn a_hung_mount_and_bad_clients_delay_neither_other_streams_nor_shutdown() {
    if !needs_root() || !needs(Path::new("/dev/fuse").exists(), "FUSE") {
        return;
    }
    let rig = Rig::new();
    let healthy = rig.cold_file("healthy", MIB);
    fs::create_dir(rig.path("hung")).unwrap();
    symlink("hung", rig.path("link")).unwrap();
    let hung = Hung::mount(rig.path("hung"));
    let mut agent = agent(&rig);

    let mut stuck = connect(&rig);
    stuck
        .extend((0..100).map(|n| Hint::file(rig.path(&format!("link/{n}")))))
        .unwrap();
    hung.wait_for_a_victim();
    let [_stalled, malformed] = ["{\"op\":\"ad", "{\"op\":\"dance\"}\n"].map(|line| {
        let mut socket = UnixStream::connect(rig.socket()).unwrap();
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

    let mut stream = connect(&rig);
    stream.extend([Hint::file(&healthy)]).unwrap();
    wait_until_cached(&healthy);
    drop(stuck);
    wait_until("only two streams to be left", || {
        figure(&rig, "streams") == 2
    });
    agent.stop();
    assert!(matches!(stream.cancel(), Err(Error::Io(_))));
}
