use super::*;

const MS: i64 = 1_000_000;

fn event(at_ms: i64, pid: u32, op: Op, path: &str, latency_ms: u64) -> Event {
    Event {
        time_ns: at_ms * MS,
        op,
        pid,
        comm: Comm::new(if pid == 1 { b"one" } else { b"two" }),
        path: path.into(),
        length: if op == Op::Read { 5000 } else { 0 },
        latency_ns: latency_ms * MS.unsigned_abs(),
        ..Event::default()
    }
}

fn stats(hosts: &[&[Event]], filtered: bool) -> Stats {
    let mut collector = Collector::new(filtered);
    for events in hosts {
        events.iter().for_each(|event| collector.observe(event));
        collector.end_stream();
    }
    collector.finish(10)
}

fn counts(bars: &[Bar]) -> Vec<(f64, u64)> {
    bars.iter().map(|bar| (bar.from_s, bar.count)).collect()
}

#[test]
fn waits_are_summed_and_ranked_and_pseudo_files_left_out() {
    let events = [
        event(0, 1, Op::Open, "/a", 0),
        event(2, 1, Op::Read, "/a", 250),
        event(300, 1, Op::Read, "/a", 0),
        Event {
            errno: 2,
            ..event(400, 2, Op::Open, "/missing", 125)
        },
        event(600, 2, Op::Open, "/b", 0),
        Event {
            flags: Flags::WAITED,
            ..event(620, 2, Op::Read, "/b", 500)
        },
        event(2000, 2, Op::Read, "/dev/tty", 9000),
    ];
    let found = stats(&[&events], true);
    assert_eq!(
        (found.events, found.filtered_events, found.duration_s),
        (6, 1, Some(2.0))
    );
    assert_eq!(
        (found.opens, found.failed_opens, found.processes),
        (3, 1, 2)
    );
    assert_eq!((found.distinct_files, found.distinct_bytes), (2, 4 * 4096));
    let total = found.total;
    assert_eq!(
        (
            total.read_wait_s,
            total.metadata_wait_s,
            total.device_wait_s
        ),
        (0.75, 0.125, 0.5)
    );
    assert_eq!(
        (&found.programs[0].name, &found.files[0].name),
        (&"two".into(), &"/b".into())
    );
    assert_eq!(counts(&found.open_to_first_read), [(0.001, 1), (0.01, 1)]);
    assert_eq!(counts(&found.open_to_open), [(0.1, 1)]);
    assert_eq!(stats(&[&events], false).total.read_wait_s, 9.75);
}

#[test]
fn no_time_is_measured_across_hosts_or_processes() {
    let first = [
        event(0, 1, Op::Open, "/a", 0),
        event(1000, 2, Op::Read, "/a", 0),
    ];
    let second = [
        event(9000, 1, Op::Read, "/a", 0),
        event(9500, 1, Op::Open, "/a", 0),
    ];
    let found = stats(&[&first, &second], true);
    assert_eq!(
        (found.hosts, found.duration_s, found.processes),
        (2, Some(1.5), 3)
    );
    assert!(found.open_to_first_read.is_empty() && found.open_to_open.is_empty());
}

#[test]
fn a_trace_without_times_has_no_duration() {
    let untimed = |at| Event {
        flags: Flags::UNTIMED,
        ..event(at, 0, Op::Open, "/a", 0)
    };
    let found = stats(&[&[untimed(1), untimed(2)]], true);
    assert_eq!(
        (found.duration_s, found.total.references, found.processes),
        (None, 2, 0)
    );
    assert!(found.open_to_open.is_empty());
}

#[test]
fn beyond_its_bound_the_files_are_estimated_and_the_most_used_still_leads() {
    let mut collector = Collector::new(true).with_most_files(4000);
    for number in 0..50_000 {
        for path in [&format!("/once/{number}"), "/often"] {
            collector.observe(&Event {
                path: path.into(),
                ..Event::default()
            });
        }
    }
    let stats = collector.finish(1);
    assert!(
        stats.is_estimated && stats.distinct_files.abs_diff(50_000) < 5000,
        "{stats:?}"
    );
    assert_eq!(
        (&stats.files[0].name, stats.files[0].usage.references),
        (&"/often".into(), 50_000)
    );
}
