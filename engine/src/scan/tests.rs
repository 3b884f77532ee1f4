use std::collections::BTreeSet;

use super::*;
use crate::Name;
use crate::event::{Event, Op};
use crate::listing::{Entry, Listing};
use crate::schedule::Inquiry;
use crate::table::Action;

const FILE_BYTES: u64 = 40 << 10;

/// A tree whose folders list in the order of `files`, and a scan that is told what it asks.
struct Tree {
    files: Vec<String>,
    entry_bytes: u64,
    scan: Scan,
    asked: Vec<(String, Action)>,
}

impl Tree {
    fn new(mut files: Vec<String>) -> Self {
        fastrand::Rng::with_seed(1).shuffle(&mut files);
        Self {
            files,
            entry_bytes: 32,
            scan: Scan::default(),
            asked: Vec::new(),
        }
    }

    fn nested() -> Self {
        let name = |n: u32| format!("/t/d{}/e{}/f{n}.c", n % 7, n % 5);
        Self::new(
            (0..700)
                .map(name)
                .chain((0..20).map(|n| format!("/t/d1/g{n}.h")))
                .collect(),
        )
    }

    fn entries(&self, folder: &str) -> Vec<Entry> {
        let (prefix, mut seen) = (format!("{folder}/"), BTreeSet::new());
        let below = self.files.iter().filter_map(|it| it.strip_prefix(&prefix));
        let names = below.map(|rest| (rest.split('/').next().unwrap(), rest.contains('/')));
        let entry = |(name, is_folder)| Entry {
            path: format!("{prefix}{name}").as_str().into(),
            inode: 0,
            is_folder,
        };
        names.filter(|it| seen.insert(*it)).map(entry).collect()
    }

    fn does(&mut self, op: Op, path: &Name, length: u64) {
        let (path, size) = (path.clone(), Some(FILE_BYTES));
        self.scan.observe(&Event {
            op,
            path,
            length,
            size,
            ..Event::default()
        });
        while let requests = self.scan.advance()
            && !requests.is_empty()
        {
            for (file, action, inquiry) in requests {
                if let Some(Inquiry::Entries(most_bytes)) =
                    inquiry.filter(|_| !file.path.is_empty())
                {
                    let entries = self.entries(&file.path.to_string());
                    let fits = entries.len() as u64 * self.entry_bytes <= most_bytes;
                    let listing = fits.then(|| Listing::new(entries));
                    self.scan.add_listing(file.path.clone(), listing);
                }
                self.asked.push((file.path.to_string(), action));
            }
        }
    }

    fn has_asked(&self, path: &Name) -> bool {
        self.asked.iter().any(|it| it.0 == path.to_string())
    }

    /// Returns whether it had been asked for.
    fn read(&mut self, path: &Name, bytes: u64) -> bool {
        let was_asked = self.has_asked(path);
        self.does(Op::Open, path, 0);
        self.does(Op::Read, path, bytes);
        was_asked
    }

    /// Returns how many files had not been asked for.
    fn walk(&mut self, folder: &Name, arrange: fn(&mut [Entry]), op: Op) -> usize {
        self.does(Op::List, folder, 0);
        let mut entries = self.entries(&folder.to_string());
        arrange(&mut entries);
        let visit = |entry: &Entry| match op {
            _ if entry.is_folder => self.walk(&entry.path, arrange, op),
            Op::Read => usize::from(!self.read(&entry.path, FILE_BYTES)),
            Op::Lookup => {
                let is_missed = !self.has_asked(&entry.path);
                self.does(op, &entry.path, 0);
                usize::from(is_missed)
            }
            _ => 0,
        };
        entries.iter().map(visit).sum()
    }

    fn reads(&self) -> Vec<&(String, Action)> {
        self.asked.iter().filter(|it| it.1.reads()).collect()
    }
}

#[test]
fn a_walk_is_foreseen_in_each_usual_order() {
    let orders: [fn(&mut [Entry]); 3] = [
        |_| {},
        |it| it.sort_by_key(|it| it.is_folder),
        |it| it.sort_by_key(|it| (it.is_folder, it.path.clone())),
    ];
    for (number, arrange) in orders.into_iter().enumerate() {
        let missed = Tree::nested().walk(&"/t".into(), arrange, Op::Read);
        assert!(missed <= 12, "order {number} missed {missed}");
    }
}

#[test]
fn a_walk_that_reads_nothing_gets_inodes_or_only_folders() {
    let mut du = Tree::nested();
    assert!(du.walk(&"/t".into(), |_| {}, Op::Lookup) <= 12);
    assert!(du.reads().is_empty());
    let mut find = Tree::nested();
    find.walk(&"/t".into(), |_| {}, Op::List);
    assert!(find.asked.len() > 35 && find.asked.iter().all(|it| it.1 == Action::List));
}

#[test]
fn numbered_files_of_one_kind_are_foreseen_as_far_as_they_are_read() {
    let name = |n: u32, kind: &str| format!("/t/{n}.{kind}");
    let all = (1..200).flat_map(|n| ["jpg", "raw", "xmp"].map(|kind| name(n, kind)));
    let mut tree = Tree::new(all.collect());
    let missed = (1..200).filter(|&n| !tree.read(&name(n, "jpg").as_str().into(), 8192));
    assert!(missed.count() <= 5);
    let is_beginning = |it: &&(String, Action)| it.0.ends_with("jpg") && it.1.bytes() == 8192;
    assert!(tree.reads().iter().all(is_beginning));
}

#[test]
fn files_in_no_order_open_no_window_and_close_an_open_one() {
    let name = |n: u32| format!("/t/{n:04}");
    let mut tree = Tree::new((0..3000).map(name).collect());
    let mut random = fastrand::Rng::with_seed(2);
    let mut wander = |tree: &mut Tree, count| {
        for _ in 0..count {
            tree.read(&name(random.u32(1000..3000)).as_str().into(), FILE_BYTES);
        }
    };
    wander(&mut tree, 200);
    assert!(tree.reads().is_empty());
    for n in 0..10 {
        tree.read(&name(n).as_str().into(), FILE_BYTES);
    }
    assert!((10..60).contains(&tree.reads().len()));
    wander(&mut tree, 2);
    assert!(!tree.scan.is_open());
}

#[test]
fn a_listing_that_never_comes_holds_nothing_up_for_long() {
    let name = |n: u32| format!("/t/{n:03}");
    let mut tree = Tree::new((0..200).map(name).collect());
    tree.does(Op::List, &"/t".into(), 0);
    tree.read(&"/usr/script".into(), FILE_BYTES);
    let missed = (0..200).filter(|&n| !tree.read(&name(n).as_str().into(), FILE_BYTES));
    assert!(missed.count() <= 10);
}

#[test]
fn a_large_folder_is_listed_only_once_its_files_have_cost_about_as_much_or_by_the_program() {
    let name = |n: u32| format!("/t/{n:04}");
    let missed = |is_listed| {
        let mut tree = Tree::new((0..1000).map(name).collect());
        // That makes 250 blocks.
        tree.entry_bytes = 1024;
        if is_listed {
            tree.does(Op::List, &"/t".into(), 0);
        }
        (0..700)
            .filter(|&n| !tree.read(&name(n).as_str().into(), FILE_BYTES))
            .count()
    };
    assert!((200..400).contains(&missed(false)));
    assert!(missed(true) < 5);
}

#[test]
fn a_stray_file_in_the_middle_of_a_scan_opens_no_window_around_it() {
    let name = |n: u32| format!("/r/t/{n:03}");
    let elsewhere = (0..40).map(|n| format!("/r/u{}/{n:03}", n % 10));
    let mut tree = Tree::new((0..100).map(name).chain(elsewhere).collect());
    tree.walk(
        &"/r/t".into(),
        |it| it.sort_by_key(|it| it.path.clone()),
        Op::Read,
    );
    for path in ["/r/u5/005", "/r/t/098", "/r/t/099"] {
        tree.read(&path.into(), FILE_BYTES);
    }
    let strays: Vec<_> = tree
        .asked
        .iter()
        .filter(|it| it.0.starts_with("/r/u"))
        .collect();
    assert!(strays.is_empty(), "{strays:?}");
}
