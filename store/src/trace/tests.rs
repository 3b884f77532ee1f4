use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringArray};
use engine::Name;
use engine::event::{Comm, Event, Flags, Op};
use parquet::arrow::ArrowWriter;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use tempfile::tempdir;

use super::metadata::VERSION_KEY;
use super::*;

pub(super) const NOON: i64 = 1_767_268_800_000_000_000;

/// Events that use every op, flag and column.
pub(super) fn sample(count: usize) -> Vec<Event> {
    let paths: [&[u8]; 4] = [b"/usr/bin/cc", b"", b"/a\nb", b"/caf\xe9"];
    let event = |n: usize| Event {
        keys: Default::default(),
        time_ns: NOON + 1000 * n as i64,
        op: Op::ALL[n % 11],
        pid: 100 + n as u32 / 8,
        tid: 200 + n as u32 / 4,
        ppid: 1,
        uid: u32::MAX - 1,
        comm: Comm::new(["cc", "é"][n % 2].as_bytes()),
        path: Name::new(paths[n % 4]),
        offset: (n as u64) << 32,
        length: n as u64,
        size: n.is_multiple_of(3).then_some(n as u64),
        mtime_ns: n.is_multiple_of(5).then_some(n as i64 - 7),
        inode: n.is_multiple_of(2).then_some((n as u64) << 58 | 12),
        root_length: None,
        latency_ns: 3 * n as u64,
        errno: (n % 3) as i32,
        flags: Flags::from_bits_truncate(1 << (n % 8)),
    };
    (0..count).map(event).collect()
}

pub(super) fn write(folder: &Path, host: &str, events: &[Event]) {
    let mut writer = Writer::create(folder, host).unwrap();
    events.iter().for_each(|event| writer.push(event).unwrap());
    writer.finish().unwrap();
}

pub(super) fn read(path: &Path) -> Vec<Event> {
    let trace = Trace::open(&[path.to_owned()]).unwrap();
    let events = trace.hosts().flat_map(|host| host.events());
    events.map(Result::unwrap).collect()
}

pub(super) fn segments(folder: &Path) -> Vec<PathBuf> {
    let mut found = segments_in(folder).unwrap();
    found.sort();
    found
}

fn refusal(path: &Path) -> String {
    Trace::open(&[path.to_owned()]).unwrap_err().to_string()
}

fn write_foreign(path: &Path, columns: Vec<(&str, ArrayRef)>, version: Option<&str>) {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let version = version.map(|v| vec![KeyValue::new(VERSION_KEY.into(), v.to_owned())]);
    let properties = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::None)
        .set_max_row_group_row_count(Some(2))
        .set_key_value_metadata(version)
        .build();
    let file = fs::File::create(path).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
}

#[test]
fn every_column_comes_back_from_private_files_in_the_layout() {
    let folder = tempdir().unwrap();
    write(folder.path(), "a/b %", &sample(100));
    assert_eq!(read(folder.path()), sample(100));
    let [segment] = &segments(folder.path())[..] else {
        panic!("one segment is enough")
    };
    let day = folder.path().join("host=a%2Fb%20%25/date=2026-01-01");
    assert_eq!(segment.parent(), Some(&*day));
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(segment), mode(&day)), (0o600, 0o700));

    let alone = folder.path().join("alone");
    fs::copy(segment, &alone).unwrap();
    for path in [segment, &alone] {
        let trace = Trace::open(&[path.clone(), path.clone()]).unwrap();
        assert_eq!(trace.hosts().next().unwrap().name(), "a/b %");
        assert_eq!(trace.rows(), 100);
    }
}

#[test]
fn a_trace_of_version_1_still_opens() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/trace-v1.parquet");
    assert_eq!(read(&fixture), sample(44));
}

#[test]
fn disorder_across_groups_segments_and_days_is_sorted_stably() {
    let folder = tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut events = sample(80_000);
    for (n, event) in events.iter_mut().enumerate() {
        event.time_ns = NOON + (n as i64 / 10 + random.i64(0..20)) * 10_000_000_000;
    }
    write(folder.path(), "h", &events[..70_000]);
    write(folder.path(), "h", &events[70_000..]);
    events.sort_by_key(|event| event.time_ns);
    assert!(read(folder.path()) == events);
    assert!(folder.path().join("host=h/date=2026-01-02").exists());
}

#[test]
fn damage_anywhere_in_a_segment_never_gives_wrong_events() {
    let folder = tempdir().unwrap();
    write(folder.path(), "a", &sample(30));
    write(folder.path(), "b", &sample(30));
    let damaged_path = &segments(folder.path())[0];
    let sound = fs::read(damaged_path).unwrap();
    for position in (0..sound.len()).step_by(13) {
        let mut bytes = sound.clone();
        bytes[position] ^= 4;
        fs::write(damaged_path, bytes).unwrap();
        let trace = Trace::open(&[folder.path().to_owned()]).unwrap();
        let named: Vec<_> = trace.damaged().iter().map(|it| &it.path).collect();
        assert!(named.is_empty() || named == [damaged_path]);
        assert_eq!(
            read(folder.path()),
            [sample(30), sample(30)][named.len()..].concat()
        );
    }
}

#[test]
fn what_is_no_trace_is_refused_with_the_cause() {
    let folder = tempdir().unwrap();
    let file = folder.path().join("x.parquet");
    assert!(refusal(&file).contains("No such file"));
    assert!(refusal(folder.path()).contains("is empty"));
    fs::write(&file, "time,path\n1,/a\n").unwrap();
    assert!(refusal(&file).contains("forefetch import"));
    fs::write(&file, "PAR1 and then nothing").unwrap();
    assert!(refusal(folder.path()).contains("cut short"));
    let column = || vec![("x", Arc::new(Int64Array::from(vec![1])) as ArrayRef)];
    write_foreign(&file, column(), None);
    assert!(refusal(&file).contains("column `time_ns`"));
    write_foreign(&file, column(), Some("2"));
    assert!(refusal(&file).contains("newer forefetch"));
}

#[test]
fn a_rewritten_trace_may_lack_columns_order_and_known_ops() {
    let folder = tempdir().unwrap();
    let file = folder.path().join("x.parquet");
    let columns: Vec<(&str, ArrayRef)> = vec![
        (
            "path",
            Arc::new(StringArray::from(vec![
                Some("/c"),
                Some("/b"),
                Some("/x"),
                None,
            ])),
        ),
        ("time_ns", Arc::new(Int64Array::from(vec![3, 2, 0, 1]))),
        (
            "op",
            Arc::new(StringArray::from(vec!["open", "read", "teleport", "exit"])),
        ),
        (
            "size",
            Arc::new(Float64Array::from(vec![Some(9.0), None, None, None])),
        ),
    ];
    write_foreign(&file, columns, None);
    let event = |time_ns, op, path: &str, size| Event {
        time_ns,
        op,
        path: path.into(),
        size,
        ..Event::default()
    };
    let expected = [
        event(1, Op::Exit, "", None),
        event(2, Op::Read, "/b", None),
        event(3, Op::Open, "/c", Some(9)),
    ];
    assert_eq!(read(&file), expected);
}

#[test]
fn a_second_writer_is_refused_and_an_unfinished_one_leaves_nothing() {
    let folder = tempdir().unwrap();
    let mut first = Writer::create(folder.path(), "h").unwrap();
    sample(70_000)
        .iter()
        .for_each(|event| first.push(event).unwrap());
    assert!(matches!(
        Writer::create(folder.path(), "h"),
        Err(Error::Busy(_))
    ));
    drop(first);
    let day = folder.path().join("host=h/date=2026-01-01");
    assert_eq!(fs::read_dir(day).unwrap().count(), 0);
}

/// The columns of two opens at these times.
fn opens_at(name: &'static str, times: ArrayRef) -> Vec<(&'static str, ArrayRef)> {
    let twice = |text| Arc::new(StringArray::from(vec![text; 2])) as ArrayRef;
    vec![(name, times), ("op", twice("open")), ("path", twice("/a"))]
}

#[test]
fn another_tools_times_are_read_in_their_own_unit() {
    use arrow_array::{TimestampMicrosecondArray, TimestampMillisecondArray};
    let folder = tempdir().unwrap();
    let file = folder.path().join("x.parquet");
    let wanted = [NOON, NOON + 1_000_000_000];
    let per = |unit: i64| wanted.map(|time| time / unit).to_vec();
    let seconds = wanted.map(|time| (time / 1_000_000_000) as f64);
    let cases: [(&str, ArrayRef, Option<TimeUnit>); 6] = [
        ("time_ns", Arc::new(Int64Array::from(per(1))), None),
        (
            "time_ns",
            Arc::new(Int64Array::from(per(1000))),
            Some(TimeUnit::Microseconds),
        ),
        (
            "time_ns",
            Arc::new(Int64Array::from(per(1_000_000))),
            Some(TimeUnit::Milliseconds),
        ),
        (
            "time_ns",
            Arc::new(Float64Array::from(seconds.to_vec())),
            Some(TimeUnit::Seconds),
        ),
        (
            "time_ns",
            Arc::new(TimestampMicrosecondArray::from(per(1000)).with_timezone_utc()),
            None,
        ),
        (
            "when",
            Arc::new(TimestampMillisecondArray::from(per(1_000_000))),
            None,
        ),
    ];
    for (name, times, inferred) in cases {
        write_foreign(&file, opens_at(name, times), None);
        let times: Vec<i64> = read(&file).iter().map(|event| event.time_ns).collect();
        let trace = Trace::open(std::slice::from_ref(&file)).unwrap();
        let unit = trace.inferred_units().next().map(|it| it.1);
        assert_eq!((times, unit), (wanted.to_vec(), inferred));
    }
    let text = Arc::new(StringArray::from(vec!["noon"; 2]));
    write_foreign(&file, opens_at("time_ns", text), None);
    assert!(refusal(&file).contains("`time_ns` has the type Utf8"));
}

#[test]
fn every_codec_that_other_tools_write_is_read() {
    use parquet::basic::Compression;
    let folder = tempdir().unwrap();
    let file = folder.path().join("x.parquet");
    let times = Arc::new(Int64Array::from(vec![1, 2]));
    let batch = RecordBatch::try_from_iter(opens_at("time_ns", times)).unwrap();
    for codec in [
        Compression::SNAPPY,
        Compression::GZIP(Default::default()),
        Compression::BROTLI(Default::default()),
        Compression::LZ4,
        Compression::LZ4_RAW,
    ] {
        let properties = WriterProperties::builder().set_compression(codec).build();
        let output = fs::File::create(&file).unwrap();
        let mut writer = ArrowWriter::try_new(output, batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        assert_eq!(read(&file).len(), 2, "{codec}");
    }
}
