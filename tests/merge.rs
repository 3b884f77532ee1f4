//! `forefetch merge`, on tables and packs of made-up hosts.

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use engine::event::{Event, Op};
use fastrand::Rng;
use tempfile::TempDir;

use crate::common::{fails, forefetch_in, json, scratch, succeeds, write_trace};

struct Fleet(TempDir);

impl Fleet {
    /// Has the traces `0`, `1`, ... of a day of each of `hosts`, and their tables `0.table`, ...
    fn of(hosts: &[&str]) -> Self {
        let fleet = Self(scratch());
        for (host, number) in hosts.iter().zip(0..) {
            let trace = fleet.0.path().join(number.to_string());
            write_trace(&trace, host, day(host, number));
            fleet.run(&format!("train {number} -o {number}.table"));
        }
        fleet
    }

    fn run(&self, words: &str) -> String {
        succeeds(&mut forefetch_in(&self.0, words))
    }

    fn refusal(&self, words: &str) -> String {
        fails(&mut forefetch_in(&self.0, words))
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, content: &[u8]) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn has(&self, name: &str, text: &str) -> bool {
        String::from_utf8_lossy(&self.read(name)).contains(text)
    }
}

/// Launches that read some shared files, and one of the host's own.
fn day(host: &str, seed: u64) -> Vec<Event> {
    let (mut random, mut events) = (Rng::with_seed(seed), Vec::new());
    for pid in 1..8 {
        let mut files = vec![(Op::Exec, format!("/bin/program{}", pid % 2))];
        files.extend((0..6).map(|_| (Op::Read, format!("/lib/shared{}", random.u8(..8)))));
        files.extend([
            (Op::Read, format!("/home/{host}/diary")),
            (Op::Exit, String::new()),
        ]);
        for (op, path) in files {
            events.push(Event {
                time_ns: 1_700_000_000_000_000_000 + events.len() as i64 * 200_000_000,
                op,
                pid,
                path: path.as_str().into(),
                offset: random.u64(..9) * 4096,
                length: 8192,
                size: Some(1 << 20),
                inode: Some(random.u64(1..999)),
                ..Event::default()
            });
        }
    }
    events
}

#[test]
fn tables_and_packs_merge_to_the_same_bytes_in_any_order_and_grouping() {
    let fleet = Fleet::of(&["ann", "bob", "cy", "ann"]);
    for number in 0..4 {
        fleet.run(&format!("pack {number} --root / -o {number}.pack"));
    }
    for kind in ["table", "pack"] {
        let run = |words: &str| fleet.run(&words.replace('#', &format!(".{kind}")));
        run("merge 3# 1# -o a#");
        run("merge 2# 0# 1# -o b#");
        for last in ["", "--min-hosts 2"] {
            run(&format!("merge 0# 1# 2# 3# -o flat# {last}"));
            run(&format!("merge b# a# -o tree# {last}"));
            let [flat, tree] = ["flat", "tree"].map(|it| fleet.read(&format!("{it}.{kind}")));
            assert!(flat == tree, "{kind} {last}");
            assert!(run("explain --table tree# /bin/program1 --all").contains("/lib/shared"));
        }
    }
}

#[test]
fn no_byte_of_a_name_of_too_few_hosts_is_left() {
    let fleet = Fleet::of(&["alice", "alice", "robert"]);
    fleet.run("merge 0.table 1.table 2.table -o all");
    assert!(fleet.has("all", "/home/alice/diary"));
    let report = json(&mut forefetch_in(
        &fleet.0,
        "merge all --min-hosts 2 -o all",
    ));
    assert_eq!(
        (&report["kind"], &report["episodes"]),
        (&"table".into(), &2.into())
    );
    assert!(fleet.has("all", "/lib/shared"));
    assert!(
        !["alice", "robert", "diary", "/home"]
            .iter()
            .any(|it| fleet.has("all", it))
    );
}

#[test]
fn a_table_of_several_hosts_vouches_for_no_name() {
    let fleet = Fleet::of(&["alice", "robert", "carol"]);
    fleet.run("train 0 1 -o both");
    fleet.run("merge both 0.table 2.table --min-hosts 2 -o out");
    assert!(fleet.has("out", "/lib/shared") && !fleet.has("out", "diary"));
}

#[test]
fn a_fleets_table_vouches_for_no_name_in_the_folder_of_a_host_either() {
    let fleet = Fleet::of(&["alice", "robert"]);
    fleet.write("host=carol/fleet", b"");
    fleet.run("merge 0.table --min-hosts 1 -o host=carol/fleet");
    fleet.run("merge host=carol/fleet 0.table 1.table --min-hosts 2 -o out");
    assert!(fleet.has("out", "/lib/shared") && !fleet.has("out", "diary"));
}

#[test]
fn packs_count_for_the_host_of_their_folder() {
    let fleet = Fleet::of(&["alice", "alice", "robert"]);
    for (number, name) in ["host=a/0", "host=a/1", "host=b/2"].iter().enumerate() {
        fleet.write(name, b"");
        fleet.run(&format!("pack {number} --root / -o {name}"));
    }
    fleet.run("merge host=a/0 host=a/1 host=b/2 --min-hosts 2 -o out");
    assert!(fleet.has("out", "/lib/shared") && !fleet.has("out", "diary"));
}

#[test]
fn a_pack_that_knows_hosts_by_their_names_is_for_its_owner_alone() {
    let fleet = Fleet::of(&["alice", "robert"]);
    fleet.write("host=a/0", b"");
    fleet.run("pack 0 --root / -o host=a/0");
    fleet.run("pack 1 --root / -o pack");
    for (words, mode) in [
        ("pack", 0o644),
        ("pack host=a/0", 0o600),
        ("pack out", 0o600),
        ("out --min-hosts 1", 0o644),
    ] {
        fleet.run(&format!("merge {words} -o out"));
        let found = fleet.0.path().join("out").metadata().unwrap().permissions();
        assert_eq!(found.mode() & 0o777, mode, "{words}");
    }
}

#[test]
fn packs_with_nothing_in_common_leave_the_old_output() {
    let fleet = Fleet::of(&["alice", "robert"]);
    // The programs lie outside, and so both packs have an episode of the root.
    fleet.run("pack 0 --root /home -o a");
    fleet.run("pack 1 --root /home -o b");
    let old = fleet.read("a");
    let mut merge = forefetch_in(&fleet.0, "merge a b --min-hosts 2 -o a");
    let output = merge.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && said.contains("nothing is left"),
        "{said}"
    );
    assert_eq!(fleet.read("a"), old);
}

#[test]
fn forget_reaches_the_evidence() {
    let fleet = Fleet::of(&["alice", "robert"]);
    fleet.run("merge 0.table 1.table -o all");
    fleet.run("forget /home/alice --table all");
    assert!(fleet.has("all", "/home/robert") && !fleet.has("all", "alice"));
}

#[test]
fn bad_input_is_named_and_the_old_output_stays() {
    let fleet = Fleet::of(&["alice", "robert"]);
    fleet.run("pack 0 --root / -o pack");
    fleet.run("train 1 --predictor last-successor -o other");
    fleet.run("merge 0.table 1.table -o out");
    let old = fleet.read("out");
    let changed = |at: usize| {
        let mut bytes = old.clone();
        bytes[at] ^= 8;
        bytes
    };
    fleet.write("cut", &old[..old.len() - 1]);
    fleet.write("flipped", &changed(old.len() - 1));
    fleet.write("newer", &changed(8));
    fleet.write("notes", b"notes");
    for (words, expected) in [
        ("cut -o out", "cut: it is truncated"),
        ("flipped -o out", "flipped: it is damaged"),
        ("newer -o out", "newer: it has format version 11"),
        ("notes -o out", "notes: it is neither a table nor a pack"),
        ("0 -o out", "0: it is not a regular file"),
        ("pack -o out", "pack is a pack, and 0.table is a table"),
        (
            "other -o out",
            "other was trained with `--predictor last-successor",
        ),
        ("1.table --min-hosts 3 -o out", "more than 2 of the hosts"),
        (
            "1.table -o notes",
            "notes exists and is not a forefetch table",
        ),
        (
            "1.table -o pack",
            "pack exists and is not a forefetch table",
        ),
    ] {
        let message = fleet.refusal(&format!("merge 0.table {words}"));
        assert!(message.contains(expected), "{message}");
    }
    assert!(fleet.read("out") == old && fleet.read("notes") == b"notes");
}

#[test]
fn stored_merges_still_open_with_their_evidence() {
    let fleet = Fleet(scratch());
    let table = include_bytes!("../store/fixtures/table-v3.bin");
    for stored in [&table[..], include_bytes!("../store/fixtures/pack-v2.bin")] {
        fleet.write("stored", stored);
        fleet.write("out", b"");
        assert!(
            fleet
                .run("explain --table stored /bin/tool --all")
                .contains("/home/alice")
        );
        fleet.run("merge stored --min-hosts 2 -o out");
        assert!(fleet.has("out", "/lib/shared") && !fleet.has("out", "alice"));
    }
}
