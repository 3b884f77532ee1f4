//! Pages that are used through a mapping.

use std::collections::BTreeSet;
use std::fs::File;
use std::hint::black_box;
use std::io::Write;

use engine::event::{Event, Flags, Op};
use rustix::mm::MapFlags;

use crate::common::{Pinned, write_cold_file};
use crate::watched::{PAGE, map, open, watched_folder};

fn pages(events: &[Event]) -> BTreeSet<usize> {
    let used = events.iter().filter(|event| event.pages().is_some());
    let bytes = used.map(|event| {
        (
            event.offset as usize,
            (event.offset + event.length) as usize,
        )
    });
    bytes
        .flat_map(|(start, end)| start / PAGE..end.div_ceil(PAGE))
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
    for piece in vec![1; 300 * PAGE + 10].chunks(PAGE) {
        file.write_all(piece).unwrap();
    }
    let _cached = Pinned::file(&watched.path("a"));
    let events = watched.events(|| {
        let bytes = map(&open("a"), MapFlags::empty());
        black_box(bytes[100 * PAGE]);
        black_box(bytes[300 * PAGE]);
        bytes[200 * PAGE] = 1;
        black_box(bytes);
    });
    let pages = pages(&events);
    let touched = [100, 200, 300];
    assert!(touched.iter().all(|page| pages.contains(page)), "{pages:?}");
    let is_near = |page: &usize| touched.iter().any(|it| it.abs_diff(*page) < 16);
    assert!(pages.iter().all(is_near), "{pages:?}");
    let end = events.iter().map(|event| event.offset + event.length).max();
    assert_eq!(end, Some(300 * PAGE as u64 + 10));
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
    let _cached = Pinned::file(&watched.file("a", 700 * PAGE));
    let events = watched.events(|| {
        let bytes = map(&open("a"), MapFlags::empty());
        bytes
            .iter()
            .step_by(PAGE)
            .for_each(|byte| _ = black_box(*byte));
    });
    assert_eq!(pages(&events), (0..700).collect());
}

#[test]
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
fn a_fault_that_needs_the_device_has_waited() {
    let mut watched = watched_folder!();
    write_cold_file(&watched.path("a"), 100 * PAGE);
    let events = watched.events(|| {
        black_box(map(&open("a"), MapFlags::empty())[50 * PAGE]);
    });
    let waited = |event: &Event| event.op == Op::Fault && event.flags.contains(Flags::WAITED);
    let waited: Vec<_> = events.into_iter().filter(waited).collect();
    assert_eq!(waited.len(), 1);
    assert!(pages(&waited).contains(&50));
    assert_eq!(waited[0].latency_ns > 0, has_filemap_tracepoints());
}

#[test]
fn a_fault_leaves_out_the_neighbours_that_are_not_cached() {
    let mut watched = watched_folder!();
    write_cold_file(&watched.path("a"), 300 * PAGE);
    let _cached = Pinned::range(&watched.path("a"), 100 * PAGE..101 * PAGE);
    let loaded = crate::common::loaded_pages(&watched.path("a"));
    let events = watched.events(|| {
        black_box(map(&open("a"), MapFlags::empty())[100 * PAGE]);
    });
    let pages = pages(&events);
    assert!(pages.contains(&100) && !loaded[99], "{pages:?}");
    // Older kernels do not say what a fault maps.
    let are_cached = pages.iter().all(|&page| loaded[page]);
    assert_eq!(are_cached, has_filemap_tracepoints(), "{pages:?}");
}

#[test]
fn a_mapping_that_is_filled_at_once_uses_all_its_pages() {
    let mut watched = watched_folder!();
    watched.file("a", 40 * PAGE);
    let events = watched.events(|| _ = map(&open("a"), MapFlags::POPULATE));
    assert_eq!(pages(&events), (0..40).collect());
}
