//! Pages that are used through a mapping.

use std::collections::BTreeSet;
use std::fs::File;
use std::hint::black_box;
use std::io::Write;

use engine::event::{Event, Flags, Op};
use rustix::mm::MapFlags;
use rustix::param::page_size;

use crate::common::{Mount, Pinned, needs_tool, write_cold_file};
use crate::watched::{WatchedFolder, in_child, map, open, watched_folder};

fn pages(events: &[Event]) -> BTreeSet<usize> {
    let used = events.iter().filter(|event| event.pages().is_some());
    let bytes = used.map(|event| {
        (
            event.offset as usize,
            (event.offset + event.length) as usize,
        )
    });
    bytes
        .flat_map(|(start, end)| start / page_size()..end.div_ceil(page_size()))
        .collect()
}

fn has_filemap_tracepoints() -> bool {
    let tracepoints = collector::probe::support().tracepoints;
    tracepoints
        .iter()
        .any(|it| it.name == "mm_filemap_fault" && it.present)
}

#[test]
fn touched_pages_are_faults_when_cached_too_and_untouched_ones_are_not() {
    let mut watched = watched_folder!();
    // Small writes leave small folios, of which a fault maps only its neighbours.
    let mut file = File::create(watched.path("a")).unwrap();
    for piece in vec![1; 300 * page_size() + 10].chunks(page_size()) {
        file.write_all(piece).unwrap();
    }
    let _cached = Pinned::file(&watched.path("a"));
    let events = watched.events(|| {
        let bytes = map(&open("a"), MapFlags::empty());
        black_box(bytes[100 * page_size()]);
        black_box(bytes[300 * page_size()]);
        bytes[200 * page_size()] = 1;
        black_box(bytes);
    });
    let pages = pages(&events);
    let touched = [100, 200, 300];
    assert!(touched.iter().all(|page| pages.contains(page)), "{pages:?}");
    let is_near = |page: &usize| touched.iter().any(|it| it.abs_diff(*page) < 16);
    assert!(pages.iter().all(is_near), "{pages:?}");
    let end = events.iter().map(|event| event.offset + event.length).max();
    assert_eq!(end, Some(300 * page_size() as u64 + 10));
    assert!(
        events
            .iter()
            .all(|it| !it.flags.contains(Flags::WAITED) || it.op != Op::Fault)
    );
}

#[test]
fn no_page_of_a_scan_hides_behind_the_fault_of_a_neighbour() {
    let mut watched = watched_folder!();
    // One large write leaves large folios, where the file system has them.
    let _cached = Pinned::file(&watched.file("a", 700 * page_size()));
    let events = watched.events(|| {
        let bytes = map(&open("a"), MapFlags::empty());
        bytes
            .iter()
            .step_by(page_size())
            .for_each(|byte| _ = black_box(*byte));
    });
    assert_eq!(pages(&events), (0..700).collect());
}

/// arm64 does not tell the probe the address of a fault.
#[test]
#[cfg(target_arch = "x86_64")]
fn a_fault_finds_its_file_among_thousands_of_mappings() {
    let mut watched = watched_folder!();
    let _cached = Pinned::file(&watched.file("a", 1));
    std::fs::hard_link(watched.path("a"), watched.path("b")).unwrap();
    let seen = watched.lines_of(&[Op::Fault], || {
        let files = [open("a"), open("b")];
        let maps = (0..2000).map(|index| map(&files[index % 2], MapFlags::empty()));
        for bytes in maps.collect::<Vec<_>>() {
            black_box(bytes[0]);
        }
    });
    assert!(seen == ["fault a 0+1", "fault b 0+1"].repeat(1000));
}

#[test]
fn pages_have_the_name_under_which_their_own_process_mapped_them() {
    let mut watched = watched_folder!();
    let _cached = Pinned::file(&watched.file("theirs", 3 * page_size()));
    std::fs::hard_link(watched.path("theirs"), watched.path("own")).unwrap();
    let theirs = open(watched.path("theirs"));
    let events = watched.events(|| {
        let own = map(&open("own"), MapFlags::empty());
        // Mappings that are newer than the one in question, in a process that outlasts the fault.
        let (near, far) = std::os::unix::net::UnixDatagram::pair().unwrap();
        let other = std::thread::spawn(move || {
            in_child(|| {
                (0..100).for_each(|_| _ = map(&theirs, MapFlags::empty()));
                far.send(b"!").unwrap();
                far.recv(&mut [0]).unwrap();
            })
        });
        near.recv(&mut [0]).unwrap();
        black_box(own[page_size()]);
        map(&open("own"), MapFlags::POPULATE);
        near.send(b"!").unwrap();
        other.join().unwrap();
    });
    let used = events.iter().filter(|event| event.pages().is_some());
    let names: BTreeSet<_> = used.map(|event| event.path.as_path()).collect();
    assert_eq!(names, [watched.path("own").as_path()].into());
}

fn expect_one_wait(watched: &mut WatchedFolder, path: &str, page: usize) {
    write_cold_file(&watched.path(path), 100 * page_size());
    let events = watched.events(|| {
        black_box(map(&open(path), MapFlags::empty())[page * page_size()]);
    });
    let waited = |event: &Event| event.op == Op::Fault && event.flags.contains(Flags::WAITED);
    let waited: Vec<_> = events.into_iter().filter(waited).collect();
    assert_eq!(waited.len(), 1);
    assert!(pages(&waited).contains(&page));
    assert_eq!(waited[0].latency_ns > 0, has_filemap_tracepoints());
}

#[test]
fn a_fault_leaves_out_the_neighbours_that_are_not_cached() {
    let mut watched = watched_folder!();
    write_cold_file(&watched.path("a"), 300 * page_size());
    let _cached = Pinned::range(&watched.path("a"), 100 * page_size()..101 * page_size());
    let loaded = crate::common::loaded_pages(&watched.path("a"));
    let events = watched.events(|| {
        black_box(map(&open("a"), MapFlags::empty())[100 * page_size()]);
    });
    let pages = pages(&events);
    assert!(pages.contains(&100) && !loaded[99], "{pages:?}");
    // Older kernels do not say what a fault maps.
    let are_cached = pages.iter().all(|&page| loaded[page]);
    assert_eq!(are_cached, has_filemap_tracepoints(), "{pages:?}");
}

#[test]
fn a_fault_that_needs_the_device_has_waited() {
    expect_one_wait(&mut watched_folder!(), "a", 50);
}

#[test]
fn a_fault_in_the_middle_of_a_large_folio_has_waited() {
    let mut watched = watched_folder!();
    if needs_tool("mkfs.xfs") {
        let _disk = Mount::image("xfs", 300, &watched.path("xfs"));
        expect_one_wait(&mut watched, "xfs/a", 51);
    }
}

#[test]
fn a_mapping_that_is_filled_at_once_uses_all_its_pages() {
    let mut watched = watched_folder!();
    watched.file("a", 40 * page_size());
    let events = watched.events(|| _ = map(&open("a"), MapFlags::POPULATE));
    assert_eq!(pages(&events), (0..40).collect());
}
