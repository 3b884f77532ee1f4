//! Informed caching, for a reader with a memory limit.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;

use crate::common::{
    MIB, MemoryCgroup, Pinned, Running, compile, loaded_bytes, loaded_pages, needs_tool, wait_until,
};
use crate::setup::Setup;

const LIMIT: usize = 32;

fn reader_cgroup() -> Option<MemoryCgroup> {
    MemoryCgroup::new(LIMIT * MIB).filter(|_| needs_tool("cc"))
}

fn is_loaded(file: &Path, mebibytes: std::ops::Range<usize>) -> bool {
    let pages = MIB / rustix::param::page_size();
    let loaded = loaded_pages(file).into_iter().take(mebibytes.end * pages);
    loaded.skip(mebibytes.start * pages).all(|page| page)
}

/// On a busy machine, dropping pages can block for longer than a pass takes. It would then drop
/// what has been fetched for the next pass, and the scan would wait for those pages in vain.
fn wait_for_releases(agent: &Running) {
    let fadvise = format!("{} ", libc::SYS_fadvise64);
    wait_until("the agent to finish dropping pages", || {
        let mut calls = agent
            .tasks()
            .into_iter()
            .flat_map(|it| fs::read_to_string(it.join("syscall")));
        !calls.any(|call| call.starts_with(&fadvise))
    });
}

/// A hinted `cat` in the cgroup, which gets only as far as its output is taken.
struct Scan<'a> {
    cat: Running,
    file: &'a Path,
}

impl<'a> Scan<'a> {
    fn start(setup: &Setup, cgroup: &MemoryCgroup, file: &'a Path, passes: usize) -> Self {
        compile(include_str!("cat.c"), &setup.path("cat"));
        let mut command = setup.command("hint");
        cgroup.add_before_exec(&mut command);
        let names = vec![file; passes];
        command
            .args(&names)
            .arg("--")
            .arg(setup.path("cat"))
            .args(&names);
        let mut cat = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        wait_until("the first window", || is_loaded(file, 0..2));
        cat.child.stdin = None;
        Self { cat, file }
    }

    /// Lets it read these mebibytes, never ahead of the agent.
    fn read(&mut self, mebibytes: std::ops::Range<usize>) {
        let mut buffer = vec![0; MIB / 2];
        let pages = MIB / 2 / rustix::param::page_size();
        for half in mebibytes.start * 2..mebibytes.end * 2 {
            wait_until("the agent to be ahead", || {
                let loaded = loaded_pages(self.file);
                loaded
                    .iter()
                    .cycle()
                    .skip((half + 1) * pages)
                    .take(pages)
                    .all(|&page| page)
                    || (half + 1) * pages == loaded.len()
            });
            self.cat
                .child
                .stdout
                .as_mut()
                .unwrap()
                .read_exact(&mut buffer)
                .unwrap();
        }
    }
}

#[test]
fn a_repeated_scan_keeps_its_start_cached_within_the_readers_limit() {
    let Some(cgroup) = reader_cgroup() else {
        return;
    };
    let setup = Setup::new();
    let file = setup.cold_file("scanned", 40 * MIB);
    // This limit is never reached. The group only counts what the agent has to load again.
    let agent_cgroup = MemoryCgroup::new(1024 * MIB).unwrap();
    let agent = setup.untrained_agent();
    agent_cgroup.add(agent.pid());
    let mut scan = Scan::start(&setup, &cgroup, &file, 3);
    scan.read(0..38);
    wait_until("the cache to be within the limit", || {
        loaded_bytes(&file) <= LIMIT * MIB
    });
    assert!(is_loaded(&file, 0..16));
    scan.read(38..40);
    for _ in 0..2 {
        wait_for_releases(&agent);
        scan.read(0..40);
    }
    assert!(scan.cat.wait().success());
    // LRU would read all 120 MiB, and ignoring the limit only 40. What the kernel reclaims is read
    // again, and the agent answers the loss by keeping that much less for the next pass.
    let fetched = setup.hint_counter("fetched_bytes") / MIB;
    let reclaimed = agent_cgroup.refaulted_bytes() / MIB;
    let expected = 50 + reclaimed..=80 + 2 * reclaimed;
    assert!(
        expected.contains(&fetched),
        "{fetched} MiB, with {reclaimed} reclaimed"
    );
}

#[test]
fn a_long_stream_releases_only_what_it_fetched_and_has_read_itself() {
    let Some(cgroup) = reader_cgroup() else {
        return;
    };
    let setup = Setup::new();
    let file = setup.cold_file("stream", 80 * MIB);
    let read_as_another = |mebibyte: u64| {
        let file = File::open(&file).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        file.read_exact_at(&mut vec![0; MIB], mebibyte * MIB as u64)
            .unwrap();
    };
    read_as_another(50);
    let pinned = Pinned::range(&file, 50 * MIB..51 * MIB);
    let _agent = setup.untrained_agent();
    let mut scan = Scan::start(&setup, &cgroup, &file, 1);
    scan.read(0..50);
    // Once the agent has found those pages cached, nothing may keep it from dropping them.
    wait_until("the window", || is_loaded(&file, 51..52));
    drop(pinned);
    scan.read(50..60);
    wait_until("the window", || is_loaded(&file, 61..62));
    read_as_another(61);
    scan.read(60..79);
    wait_until("the cache to be within the limit", || {
        loaded_bytes(&file) <= LIMIT * MIB
    });
    assert!(is_loaded(&file, 50..51) && is_loaded(&file, 61..62));
    assert!(!is_loaded(&file, 51..52) && !is_loaded(&file, 62..63));
    scan.read(79..80);
    assert!(scan.cat.wait().success());
    assert!(setup.hint_counter("fetched_bytes") <= 79 * MIB);
    assert_eq!(setup.hint_counter("wasted_bytes"), 0);
}
