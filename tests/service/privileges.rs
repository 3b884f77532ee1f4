//! What each thread may still do once the start is over.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::chown;

use forefetch_hint::{Hint, Stream};
use rustix::thread::CapabilitySet as Set;

use crate::common::{Running, evict, forefetch_in, needs_root, wait_until, wait_until_loaded};
use crate::setup::Setup;

const FETCHING: Set = (Set::DAC_READ_SEARCH.union(Set::FOWNER))
    .union(Set::SETUID.union(Set::SETGID))
    .union(Set::SYS_PTRACE);

/// All that the threads of each name hold between them. One that could gain more holds everything.
fn held(running: &Running) -> BTreeMap<String, Set> {
    let mut held = BTreeMap::new();
    for status in (running.tasks().iter()).flat_map(|it| fs::read_to_string(it.join("status"))) {
        let field = |name| status.lines().find_map(|it| it.strip_prefix(name)).unwrap();
        let permitted = match field("NoNewPrivs:\t") {
            "1" => Set::from_bits_retain(u64::from_str_radix(field("CapPrm:\t"), 16).unwrap()),
            _ => Set::all(),
        };
        *held.entry(field("Name:\t").into()).or_insert(Set::empty()) |= permitted;
    }
    held
}

/// Each thread lowers its own as it starts.
#[track_caller]
fn expect_at_most(running: &Running, allowed: impl Fn(&str) -> Set) {
    wait_until("the threads to give up their capabilities", || {
        let held = held(running);
        eprintln!("{held:?}");
        held.iter().all(|(name, set)| allowed(name).contains(*set))
    });
}

#[test]
fn the_service_keeps_only_what_each_thread_needs_and_still_attaches_and_fetches() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    setup.teach();
    setup.expect_prefetch();
    let hinted = setup.path("program.more");
    evict(&hinted);
    let mut stream = Stream::connect_to(setup.socket()).unwrap();
    stream.extend([Hint::file(&hinted)]).unwrap();
    wait_until_loaded(&hinted);
    assert!(held(&service).contains_key("forefetch-peer"));
    expect_at_most(&service, |name| match name {
        "forefetch-agent" | "forefetch-serve" | "forefetch-fetch" => FETCHING,
        // The kernel starts these for a worker.
        _ if name.starts_with("iou-") => FETCHING,
        "forefetch-hints" => Set::DAC_READ_SEARCH | Set::SYS_PTRACE,
        "forefetch-peer" | "cgroup" => Set::empty(),
        _ => Set::DAC_READ_SEARCH,
    });
    service.stop();
}

#[test]
fn a_state_folder_of_another_user_is_still_written() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    fs::create_dir(setup.path("state")).unwrap();
    chown(setup.path("state"), Some(4321), None).unwrap();
    let mut service = setup.start();
    setup.teach();
    service.stop();
    assert!(setup.has_recorded(&setup.data()) && setup.path("state/metrics.prom").exists());
}

#[test]
fn the_recorder_and_the_bare_agent_give_theirs_up_too() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut record = forefetch_in(setup.folder.path(), "record -o trace --under none");
    let recorder = Running::start_until(&mut record, "recording");
    expect_at_most(&recorder, |_| Set::DAC_READ_SEARCH);
    let mut agent = setup.client("agent");
    let agent = Running::start_until(agent.arg("--under").arg(setup.path("none")), "listening");
    expect_at_most(&agent, |_| FETCHING);
}
