use super::*;

fn name(file: u64) -> Name {
    format!("/{file}").as_str().into()
}

/// The cursors worth fetching for, after these of 5,000 small files have been read.
fn cursors_after(files: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let (mut list, mut cursors) = (List::default(), Cursors::new(Position::default()));
    (0..5000).for_each(|file| list.push(name(file), 0..1000));
    for file in files {
        assert!(cursors.observe(&mut list, &name(file), &(0..1000)));
    }
    let likely = cursors
        .all
        .iter()
        .filter(|cursor| cursor.probability() > 0.6);
    likely.map(|cursor| cursor.at.hint).collect()
}

#[test]
fn a_reader_is_found_again_after_it_skips_or_goes_back() {
    assert_eq!(cursors_after((0..10).chain(3000..3005)), [10, 3005]);
    assert_eq!(cursors_after((0..10).chain(3000..3600)), [3600]);
    assert_eq!(cursors_after((3000..3600).chain(0..600)), [600]);
}

#[test]
fn small_changes_of_order_cost_no_trust() {
    assert_eq!(cursors_after((0..400).map(|file| file ^ 7)), [400]);
}

#[test]
fn parallel_readers_get_a_cursor_each() {
    let turns = (0..100).flat_map(|file| [file, 1000 + file, 2000 + file]);
    assert_eq!(cursors_after(turns), [100, 1100, 2100]);
}

#[test]
fn nothing_is_expected_of_a_reader_that_ignores_most_of_its_hints() {
    assert_eq!(cursors_after((0..400).map(|file| file * 10)), [0; 0]);
}

#[test]
fn a_repeated_scan_is_followed_pass_by_pass() {
    let (mut list, mut cursors) = (List::default(), Cursors::new(Position::default()));
    (0..3).for_each(|_| list.push(name(0), 0..100_000));
    for (pass, offset) in (0..3).flat_map(|pass| (0..1000).map(move |at| (pass, at * 100))) {
        assert_eq!(cursors.rear(), Position { hint: pass, offset });
        cursors.observe(&mut list, &name(0), &(offset..offset + 100));
    }
    assert_eq!(list.ahead(Position::default()).count(), 0);
}

#[test]
fn one_read_completes_all_the_ranges_that_it_covers() {
    let (mut list, mut cursors) = (List::default(), Cursors::new(Position::default()));
    for range in [0..10, 10..20, 25..30, 0..10] {
        list.push(name(0), range);
    }
    cursors.observe(&mut list, &name(0), &(0..4096));
    assert_eq!(cursors.rear(), Position::start_of(3));
}
