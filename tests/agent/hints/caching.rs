//! Informed caching, for a reader with a memory limit.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Stdio;

use super::{agent, figure};
use crate::common::{Running, needs, needs_root, resident_pages, wait_until};
use crate::limited::Limited;
use crate::rig::{MIB, Rig, cached_bytes};

const LIMIT: usize = 32;

fn limited() -> Option<Limited> {
    let limited = needs_root().then(|| Limited::new(LIMIT * MIB)).flatten();
    needs(limited.is_some(), "a memory cgroup").then_some(limited)?
}

fn is_cached(file: &Path, mebibytes: std::ops::Range<usize>) -> bool {
    let pages = MIB / rustix::param::page_size();
    let resident = resident_pages(file).into_iter().take(mebibytes.end * pages);
    resident.skip(mebibytes.start * pages).all(|page| page)
}

/// A hinted `cat` in the cgroup, which gets only as far as its output is taken.
struct Scan<'a> {
    cat: Running,
    file: &'a Path,
}

impl<'a> Scan<'a> {
    fn start(rig: &Rig, limited: &Limited, file: &'a Path, passes: usize) -> Self {
        let members = File::create(limited.0.join("cgroup.procs")).unwrap();
        let mut command = rig.command("hint");
        // SAFETY: one write to an open file neither allocates nor takes a lock.
        unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
        let names = vec![file; passes];
        command
            .args(&names)
            .args(["--", "sh", "-c", r#"read go; exec cat "$@""#, "sh"])
            .args(&names);
        let mut cat = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        wait_until("the first window", || is_cached(file, 0..2));
        cat.child.stdin = None;
        Self { cat, file }
    }

    /// Lets it read these mebibytes, never ahead of the agent.
    fn read(&mut self, mebibytes: std::ops::Range<usize>) {
        let mut buffer = vec![0; MIB / 2];
        let pages = MIB / 2 / rustix::param::page_size();
        for half in mebibytes.start * 2..mebibytes.end * 2 {
            wait_until("the agent to be ahead", || {
                let resident = resident_pages(self.file);
                resident
                    .iter()
                    .cycle()
                    .skip((half + 1) * pages)
                    .take(pages)
                    .all(|&page| page)
                    || (half + 1) * pages == resident.len()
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
    let Some(limited) = limited() else { return };
    let rig = Rig::new();
    let file = rig.cold_file("scanned", 40 * MIB);
    let _agent = agent(&rig);
    let mut scan = Scan::start(&rig, &limited, &file, 3);
    scan.read(0..38);
    wait_until("the cache to be within the limit", || {
        cached_bytes(&file) <= LIMIT * MIB
    });
    assert!(is_cached(&file, 0..16));
    [38..40, 0..40, 0..40]
        .into_iter()
        .for_each(|mebibytes| scan.read(mebibytes));
    assert!(scan.cat.wait().success());
    // LRU would read all 120 MiB, and ignoring the limit only 40.
    let fetched = figure(&rig, "fetched_bytes") / MIB;
    assert!((50..=80).contains(&fetched), "{fetched} MiB");
}

#[test]
fn a_long_stream_releases_only_what_it_fetched_and_has_read_itself() {
    let Some(limited) = limited() else { return };
    let rig = Rig::new();
    let file = rig.cold_file("stream", 80 * MIB);
    let read_as_another = |mebibyte: u64| {
        let file = File::open(&file).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        file.read_exact_at(&mut vec![0; MIB], mebibyte * MIB as u64)
            .unwrap();
    };
    read_as_another(50);
    let _agent = agent(&rig);
    let mut scan = Scan::start(&rig, &limited, &file, 1);
    scan.read(0..60);
    wait_until("the window", || is_cached(&file, 61..62));
    read_as_another(61);
    scan.read(60..79);
    wait_until("the cache to be within the limit", || {
        cached_bytes(&file) <= LIMIT * MIB
    });
    assert!(is_cached(&file, 50..51) && is_cached(&file, 61..62));
    assert!(!is_cached(&file, 51..52) && !is_cached(&file, 62..63));
    scan.read(79..80);
    assert!(scan.cat.wait().success());
    assert!(figure(&rig, "fetched_bytes") <= 79 * MIB);
    assert_eq!(figure(&rig, "wasted_bytes"), 0);
}
