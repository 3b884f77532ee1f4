use std::fs::File;

use engine::event::Event;
use store::trace::Writer;
use tempfile::TempDir;

use super::*;

const YEAR_NS: i64 = 365 * 86_400_000_000_000;

fn new_state() -> (TempDir, State) {
    let folder = tempfile::tempdir().unwrap();
    let state = State::at(folder.path());
    (folder, state)
}

/// One run of the recorder, which seals a segment for each of `times`.
fn record(state: &State, times: &[i64]) -> Vec<PathBuf> {
    let mut writer = Writer::create(state.trace(), "host").unwrap();
    let mut seal = |&time_ns| {
        let event = Event {
            time_ns,
            path: "/a".into(),
            ..Event::default()
        };
        writer.push(&event).unwrap();
        writer.seal().unwrap().remove(0)
    };
    times.iter().map(&mut seal).collect()
}

/// Starts, learns at most `count` events, saves if that was any, and crashes. Returns their times.
fn learn(state: &State, count: usize) -> Vec<i64> {
    let (table, mut bookmark) = state.load();
    let mut times = Vec::new();
    for (trace, from_ns) in state.unlearned(&bookmark) {
        let events = trace.hosts().flat_map(|it| it.events_from(from_ns));
        for event in events.map(Result::unwrap).take(count - times.len()) {
            bookmark.pass(&trace, &event);
            times.push(event.time_ns);
        }
    }
    if !times.is_empty() {
        state.save(&table, &bookmark).unwrap();
    }
    times
}

/// A run that began while the clock was a year ahead. Its files are from after the step back.
fn record_ahead(state: &State) -> [i64; 2] {
    let ahead_ns = nanoseconds(SystemTime::now()) + YEAR_NS;
    let times = [ahead_ns + 1, ahead_ns + 2];
    for (serial, segment) in record(state, &times).iter().enumerate() {
        let name = format!("{ahead_ns:019}-{serial:06}-{serial:06}.parquet");
        fs::rename(segment, segment.with_file_name(name)).unwrap();
    }
    times
}

#[test]
fn after_the_clock_has_stepped_back_a_crash_skips_no_event_and_repeats_none() {
    let (_folder, state) = new_state();
    let ahead = record_ahead(&state);
    assert_eq!(learn(&state, 1), ahead[..1]);
    let now_ns = nanoseconds(SystemTime::now());
    record(&state, &[now_ns, now_ns + 1]);
    assert_eq!(learn(&state, 2), [ahead[1], now_ns]);
    assert_eq!(learn(&state, 9), [now_ns + 1]);
    assert!(learn(&state, 9).is_empty());
}

#[test]
fn a_bookmark_whose_trace_has_gone_does_not_cover_the_next() {
    let (_folder, state) = new_state();
    assert_eq!(record_ahead(&state)[..], learn(&state, 9));
    fs::remove_dir_all(state.trace()).unwrap();
    assert!(learn(&state, 9).is_empty());
    record(&state, &[7]);
    assert_eq!(learn(&state, 9), [7]);
}

#[test]
fn a_bookmark_with_only_a_time_still_opens_and_a_lost_one_goes_by_the_table() {
    for is_lost in [false, true] {
        let (_folder, state) = new_state();
        let later_ns = nanoseconds(SystemTime::now()) + YEAR_NS;
        record(&state, &[later_ns, later_ns + 2_000_000_000]);
        store::table::save(&Table::default(), &state.table()).unwrap();
        let learned_ns = later_ns + 1_000_000_000;
        if is_lost {
            let saved = UNIX_EPOCH + Duration::from_nanos(learned_ns as u64);
            File::open(state.table())
                .unwrap()
                .set_modified(saved)
                .unwrap();
        } else {
            let json = format!(r#"{{"version":1,"learned_ns":{learned_ns},"boot_id":"b"}}"#);
            fs::write(state.bookmark(), json).unwrap();
            assert_eq!(state.load().1.boot_id, "b");
        }
        assert_eq!(learn(&state, 9), [later_ns + 2_000_000_000]);
    }
}

#[test]
fn a_lost_table_gets_its_packs_again_unless_names_were_forgotten_since() {
    let (_folder, state) = new_state();
    let take = |pack| {
        let (table, mut bookmark) = state.load();
        bookmark.packs.push(pack);
        state.save(&table, &bookmark).unwrap();
    };
    let packs_after_damage = |path: PathBuf| {
        fs::write(path, "rubbish").unwrap();
        state.load().1.packs
    };
    // Nothing says whether there was a `forget` under the release that wrote this.
    let released = r#"{"version":1,"learned_ns":5,"boot_id":"b","packs":[1]}"#;
    fs::write(state.bookmark(), released).unwrap();
    take(2);
    state.make_packs_final().unwrap();
    take(3);
    assert_eq!(packs_after_damage(state.bookmark()), [1, 2, 3]);
    assert_eq!(packs_after_damage(state.table()), [1, 2]);
    take(4);
    assert_eq!(state.load().1.packs, [1, 2, 4]);
}
