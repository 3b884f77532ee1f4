//! Mounts with a server: the agent, hints and the launcher each find the way that warms them.

#[path = "../pack/sandbox.rs"]
#[expect(dead_code, reason = "only single calls are answered here")]
mod sandbox;

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use engine::tuning::schedule::{TRIAL_PAGES, TRIALS};
use fuser::BackgroundSession;
use fuser::consts::{FOPEN_DIRECT_IO, FOPEN_KEEP_CACHE};
use rustix::mount::{UnmountFlags, unmount};

use crate::client::{Client, FILES};
use crate::common::{Running, forefetch_in, json, needs_fuse, needs_root, succeeds, wait_until};
use crate::end_to_end::{record, train};
use crate::setup::Setup;

const FILE_BYTES: usize = 64 << 10;
const ALL_BYTES: usize = FILES * FILE_BYTES;
const READ_ALL: &str = "cat mount/* >/dev/null";
/// Trials that began before the third had ended go on. Each reads twice.
const MOST_TRIALS: usize = 2 * TRIALS;
const TRIAL_BYTES: usize = MOST_TRIALS * 2 * (TRIAL_PAGES as usize * 4096 + 4096);
const SYS_CACHESTAT: i64 = 451;

/// With a table and a pack by which its program reads every file of the mount.
struct Remote {
    client: Client,
    _session: BackgroundSession,
    table: PathBuf,
    setup: Setup,
}

impl Remote {
    fn new(client: Client) -> Option<Self> {
        (needs_root() && needs_fuse()).then_some(())?;
        let setup = Setup::new();
        fs::create_dir(setup.path("mount")).unwrap();
        let mount = |client: &Client| fuser::spawn_mount2(client.clone(), setup.path("mount"), &[]);
        let quick = Client {
            file_bytes: FILE_BYTES,
            ..client
        };
        let first = mount(&quick).unwrap();
        record(&setup, READ_ALL);
        first.join();
        succeeds(&mut forefetch_in(
            setup.path(""),
            "pack trace --root mount -o pack",
        ));
        let client = Client {
            delay: Duration::from_millis(100),
            seen: Default::default(),
            ..quick
        };
        Some(Self {
            _session: mount(&client).unwrap(),
            table: train(&setup, "auto"),
            client,
            setup,
        })
    }

    fn launcher(&self) -> Command {
        let mut exec = forefetch_in(self.setup.path(""), "exec --pack pack --root mount -- cat");
        exec.stdin(Stdio::piped());
        exec
    }

    /// Returns when the agent has done all that it will for a launch that reads nothing yet.
    fn serve_launch(&self) {
        let _agent = self.setup.agent(&self.table);
        let _launch = self.setup.launch(READ_ALL);
        wait_until("an open", || {
            !self.client.seen.lock().unwrap().opens.is_empty()
        });
        self.setup.status_when_idle(1);
    }

    fn wait_until_all_is_served(&self) {
        wait_until("every file", || self.client.served_bytes() >= ALL_BYTES);
    }

    fn doctor(&self) -> serde_json::Value {
        let report = json(&mut forefetch_in(self.setup.path(""), "doctor mount"));
        report["checks"][0].clone()
    }
}

/// The launcher's companion may still have files open.
impl Drop for Remote {
    fn drop(&mut self) {
        unmount(self.setup.path("mount"), UnmountFlags::DETACH).unwrap();
    }
}

fn with_own_cache(open_flags: u32) -> Client {
    Client {
        open_flags,
        has_cache: true,
        ..Client::default()
    }
}

fn with_page_cache() -> Client {
    Client {
        open_flags: FOPEN_KEEP_CACHE,
        ..Client::default()
    }
}

#[test]
fn the_agent_fills_any_cache_and_opens_each_file_once() {
    for client in [
        with_own_cache(0),
        with_own_cache(FOPEN_DIRECT_IO),
        with_page_cache(),
    ] {
        let Some(remote) = Remote::new(client) else {
            return;
        };
        remote.serve_launch();
        let seen = remote.client.seen.lock().unwrap();
        assert_eq!(seen.bytes, ALL_BYTES);
        let repeated = seen.opens.values().filter(|&&it| it > 1).count();
        assert!(repeated <= MOST_TRIALS, "{:?}", seen.opens);
    }
}

#[test]
fn so_do_the_launcher_and_hints() {
    let Some(remote) = Remote::new(with_own_cache(0)) else {
        return;
    };
    let _command = Running::start(&mut remote.launcher());
    remote.wait_until_all_is_served();

    let remote = Remote::new(with_own_cache(0)).unwrap();
    let _agent = remote.setup.untrained_agent();
    let mut hint = remote.setup.command("hint");
    let files = (0..FILES).map(|it| remote.setup.path(&format!("mount/{it:02}")));
    succeeds(hint.args(files));
    assert_eq!(remote.client.served_bytes(), ALL_BYTES);
}

#[test]
fn without_a_cache_files_are_only_looked_up() {
    for is_launcher in [false, true] {
        let Some(remote) = Remote::new(Client::default()) else {
            return;
        };
        let _command = is_launcher.then(|| Running::start(&mut remote.launcher()));
        (!is_launcher).then(|| remote.serve_launch());
        let seen = || remote.client.seen.lock().unwrap();
        wait_until("every name", || seen().looked_up.len() == FILES);
        assert!(seen().opens.len() <= MOST_TRIALS);
        assert!(seen().bytes <= TRIAL_BYTES);
    }
}

#[test]
fn a_client_that_remembers_nothing_is_left_alone() {
    let Some(remote) = Remote::new(Client {
        forgets_names: true,
        ..Client::default()
    }) else {
        return;
    };
    remote.serve_launch();
    assert!(remote.client.seen.lock().unwrap().looked_up.len() < FILES / 2);
}

/// Lustre accepts the advice, and does nothing.
fn ignore_advice(command: &mut Command) -> &mut Command {
    sandbox::answer_call(command, libc::SYS_fadvise64, libc::SECCOMP_RET_ERRNO)
}

#[test]
fn where_advice_is_ignored_as_by_lustre_files_are_read() {
    let Some(remote) = Remote::new(with_page_cache()) else {
        return;
    };
    let _command = Running::start(ignore_advice(&mut remote.launcher()));
    remote.wait_until_all_is_served();
    assert_eq!(remote.client.served_bytes(), ALL_BYTES);
}

#[test]
fn and_where_every_page_passes_for_cached_as_in_gvisor() {
    let Some(remote) = Remote::new(with_page_cache()) else {
        return;
    };
    let source = "int mincore(void *at, unsigned long bytes, char *present) {
        __builtin_memset(present, 1, (bytes + 4095) / 4096); return 0; }";
    fs::write(remote.setup.path("mincore.c"), source).unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-shared", "-fPIC", "-o", "mincore.so", "mincore.c"]);
    succeeds(cc.current_dir(remote.setup.path("")));
    let mut launcher = remote.launcher();
    launcher.env("LD_PRELOAD", remote.setup.path("mincore.so"));
    let unknown = libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32;
    sandbox::answer_call(ignore_advice(&mut launcher), SYS_CACHESTAT, unknown);
    let _command = Running::start(&mut launcher);
    remote.wait_until_all_is_served();
}

#[test]
fn doctor_names_the_way_and_the_option_that_would_unlock_more() {
    for (client, way, level) in [
        (with_page_cache(), "advice fills the page cache", "ok"),
        (
            with_own_cache(0),
            "advice fills the client's own cache",
            "ok",
        ),
        (Client::default(), "only looked up", "note"),
    ] {
        let Some(remote) = Remote::new(client) else {
            return;
        };
        let check = remote.doctor();
        assert!(check["finding"].as_str().unwrap().contains(way), "{check}");
        assert_eq!(check["level"], level);
        let remedy = check["remedy"].as_str().unwrap_or_default();
        assert_eq!(remedy.contains("kernel_cache"), level == "note");
    }
}

#[test]
fn measure_says_that_it_cannot_empty_a_clients_cache() {
    let Some(remote) = Remote::new(with_own_cache(0)) else {
        return;
    };
    let words = "measure --runs 1 -- cat mount/00";
    let said = succeeds(&mut forefetch_in(remote.setup.path(""), words));
    let point = remote.setup.path("mount").display().to_string();
    assert!(
        said.contains(&format!("Could not make {point} cold")),
        "{said}"
    );
}
