use engine::event::Event;
use tempfile::{TempDir, tempdir};

use super::super::tests::{read, sample, segments};
use super::super::{Trace, Writer};
use super::*;

/// A trace with a segment for each of `sizes`.
fn sealed(sizes: &[usize]) -> (TempDir, Writer, Vec<Event>) {
    let folder = tempdir().unwrap();
    let mut writer = Writer::create(folder.path(), "h").unwrap();
    let events = sample(sizes.iter().sum());
    let mut rest = events.iter();
    for &size in sizes {
        rest.by_ref()
            .take(size)
            .for_each(|event| writer.push(event).unwrap());
        writer.seal().unwrap();
    }
    (folder, writer, events)
}

#[test]
fn small_and_large_segments_merge_into_one_under_a_reader() {
    let (folder, writer, events) = sealed(&[5, 17_000, 5, 5]);
    let reader = Trace::open(&[folder.path().to_owned()]).unwrap();
    writer
        .maintenance()
        .merge(Some(writer.series()), u64::MAX)
        .unwrap();
    assert_eq!(segments(folder.path()).len(), 4);
    writer.maintenance().merge(None, u64::MAX).unwrap();
    assert_eq!(segments(folder.path()).len(), 1);
    assert!(read(folder.path()) == events);
    assert!(
        reader
            .hosts()
            .flat_map(|host| host.events())
            .map(Result::unwrap)
            .eq(events)
    );
}

#[test]
fn the_open_series_is_merged_in_batches() {
    let (folder, writer, events) = sealed(&[1; BATCH]);
    writer
        .maintenance()
        .merge(Some(writer.series()), u64::MAX)
        .unwrap();
    assert_eq!(
        (segments(folder.path()).len(), read(folder.path())),
        (1, events)
    );
}

#[test]
fn a_crash_in_the_middle_of_a_merge_doubles_nothing() {
    let (folder, writer, events) = sealed(&[3, 3, 3]);
    let part = segments(folder.path()).remove(0);
    let content = fs::read(&part).unwrap();
    writer.maintenance().merge(None, u64::MAX).unwrap();
    fs::write(&part, content).unwrap();
    fs::write(part.with_file_name(".tmpAbc.partial"), "PAR1").unwrap();
    assert_eq!(read(folder.path()), events);
    writer.maintenance().recover().unwrap();
    assert_eq!(fs::read_dir(part.parent().unwrap()).unwrap().count(), 1);
    assert_eq!(read(folder.path()), events);
}

#[test]
fn merging_goes_around_a_damaged_segment_and_names_it_once() {
    let (folder, writer, events) = sealed(&[1; 5]);
    let damaged_path = segments(folder.path()).remove(2);
    fs::write(&damaged_path, "PAR1").unwrap();
    let mut maintenance = writer.maintenance();
    assert_eq!(
        maintenance.merge(None, u64::MAX).unwrap()[0].path,
        damaged_path
    );
    assert!(maintenance.merge(None, u64::MAX).unwrap().is_empty());
    assert_eq!(segments(folder.path()).len(), 3);
    assert_eq!(read(folder.path()), [&events[..2], &events[3..]].concat());
}

#[test]
fn retention_removes_the_oldest_and_only_our_own() {
    let (folder, writer, events) = sealed(&[1; 4]);
    let notes = segments(folder.path())[0].with_file_name("notes.parquet");
    fs::write(&notes, "mine").unwrap();
    let bytes = Some(
        2 * segments(folder.path())[0]
            .metadata()
            .unwrap()
            .len()
            .next_multiple_of(BLOCK_BYTES),
    );
    writer
        .maintenance()
        .prune(Retention { age: None, bytes })
        .unwrap();
    assert_eq!(read(folder.path()), events[2..]);
    writer
        .maintenance()
        .prune(Retention {
            age: Some(Duration::ZERO),
            bytes,
        })
        .unwrap();
    assert_eq!(segments(folder.path()), [notes]);
}
