use std::sync::Arc;

use engine::event::{Comm, Event, Flags, Op};
use engine::profile::Profile;
use engine::table::Table;
use store::trace::{Trace, Writer};

use super::*;

const HOSTILE: &str = "<script>alert('&\")</script>";

/// A program that reads the same files at each launch, thinking in between.
fn launches(runs: u32, files: u32) -> Vec<Event> {
    let mut events = Vec::new();
    for pid in 1..=runs {
        let mut step = 0;
        let mut push = |op, path: String, length| {
            step += 1;
            events.push(Event {
                time_ns: i64::from(pid) * 60_000_000_000 + step * 10_000_000,
                op,
                pid,
                comm: Comm::new(b"<img src=x>"),
                path: path.as_str().into(),
                length,
                ..Event::default()
            });
        };
        push(Op::Exec, "/bin/program".into(), 0);
        for file in 0..files {
            push(Op::Open, format!("/{HOSTILE}/{file}{HOSTILE}"), 0);
            push(Op::Read, format!("/{HOSTILE}/{file}{HOSTILE}"), 16_384);
        }
        push(Op::Exit, String::new(), 0);
    }
    events
}

fn report(events: &[Event], table: Option<Table>) -> Result<Report, Error> {
    let profile = Profile {
        name: HOSTILE.into(),
        ..store::profile::find("hdd".as_ref()).unwrap()
    };
    report_with(events, table, Some(profile), DEFAULT_SAMPLE)
}

fn report_with(
    events: &[Event],
    table: Option<Table>,
    profile: Option<Profile>,
    sample: u64,
) -> Result<Report, Error> {
    let folder = tempfile::tempdir().unwrap();
    let mut writer = Writer::create(folder.path(), "test").unwrap();
    events.iter().for_each(|event| writer.push(event).unwrap());
    writer.finish().unwrap();
    let options = Options {
        title: HOSTILE.into(),
        profile,
        sample,
        filtered: true,
        cache_bytes: None,
        table: table.map(Arc::new),
    };
    compute(
        &Trace::open(&[folder.path().into()]).unwrap(),
        &options,
        |_| {},
    )
}

#[test]
fn a_repeated_launch_gains_and_its_names_stay_text() {
    let report = report(&launches(4, 20), None).unwrap();
    assert!(
        report.cold_start.wait.saved_share() > 0.5,
        "{:?}",
        report.cold_start
    );
    assert!(report.verdict()[0].contains("would save"));
    assert_eq!(report.cold_start.programs[0].name, "<img src=x>");
    assert_eq!(
        (report.relations[0].count, report.relations[0].chance),
        (4, 1.0)
    );
    assert_eq!((report.relations.len(), report.relations[0].then), (1, 19));
    assert!(report.curves[0].read_wait_s.is_sorted_by(|a, b| a >= b));
    let page = report.to_html();
    assert!(page.contains("&#60;script&#62;alert(&#39;&#38;&#34;)") && page.contains("&#60;img"));
    assert!(!page.contains("<script") && !page.contains("<img"));
    assert!(page.find("would save") < page.find("<svg"));
}

#[test]
fn a_table_that_knows_nothing_saves_nothing() {
    let report = report(&launches(2, 20), Some(Table::default())).unwrap();
    assert_eq!(report.cold_start.wait.saved_s(), 0.0);
    assert!(report.verdict()[0].contains("hardly change"));
}

#[test]
fn a_trace_of_one_event_makes_a_page_and_one_of_no_reference_does_not() {
    let events = launches(1, 0);
    let page = report(&events[..1], None).unwrap().to_html();
    assert!(page.contains("No file followed another") && !page.contains("NaN"));
    assert!(matches!(report(&events[1..], None), Err(Error::Empty)));
}

#[test]
fn figures_read_as_people_write_them() {
    let times = [0.0, 0.000_012_3, 0.25, 1.0, 12.34, 600.0]
        .map(|seconds| html::time(seconds).replace('\u{a0}', " "));
    assert_eq!(
        times,
        ["0 s", "12.3 µs", "250 ms", "1 s", "12.3 s", "10 min"]
    );
    assert_eq!(
        [html::count(1_234_567), html::percent(-0.001)],
        ["1,234,567", "0%"]
    );
}

#[test]
fn a_long_trace_is_counted_whole_and_simulated_in_part() {
    let events = launches(200, 10);
    let report = report_with(&events, None, None, 1056).unwrap();
    assert_eq!(report.stats.events, 4400);
    let (cold, tight) = (&report.cold_start, &report.short_of_memory);
    assert_eq!((cold.sampled_share, tight.sampled_share), (0.4, 0.08));
    assert!(cold.wait.saved_share() > 0.5, "{cold:?}");
    // The pauses between the stretches are cut out: 80 launches are a minute apart.
    assert!((4600.0..4900.0).contains(&cold.run_time_s), "{cold:?}");
    let [first, second] = report.verdict();
    assert!(first.contains("sample of 40%") && second.contains("sample of 8.00%"));
    let whole = report_with(&events[..220], None, None, 660).unwrap();
    assert!(!whole.verdict().concat().contains("sample"));
}

#[test]
fn a_sample_comes_from_all_over_the_trace_and_large_reads_shorten_it() {
    let taken = |length| {
        let mut sampler = sample::Sampler::new(800, 160);
        sampler.begin_host();
        for pid in 0..800 {
            sampler.observe(&Event {
                op: Op::Read,
                pid,
                length,
                ..Event::default()
            });
        }
        let pids = sampler
            .finish()
            .hosts
            .remove(0)
            .into_iter()
            .map(|it| it.pid);
        pids.collect::<Vec<_>>()
    };
    assert!((0..800).filter(|pid| pid % 100 < 20).eq(taken(1)));
    assert!((0..800).filter(|pid| pid % 100 < 2).eq(taken(1 << 20)));
}

#[test]
fn the_headline_names_the_device_that_the_latencies_suggest() {
    for (latency_ns, flags, wanted) in [
        (130_000, Flags::WAITED, "ssd, which"),
        (2_000_000, Flags::WAITED, "network, which"),
        (12_000_000, Flags::WAITED, "hdd, which"),
        (3_000_000, Flags::empty(), "network, which"),
        (130_000, Flags::empty(), "hdd, since"),
    ] {
        let mut events = launches(1, 6);
        for read in events.iter_mut().filter(|event| event.op == Op::Read) {
            (read.latency_ns, read.flags) = (latency_ns, flags);
        }
        let [headline, _] = report_with(&events, None, None, 100).unwrap().verdict();
        assert!(
            headline.starts_with(&format!("Simulated on {wanted}")),
            "{headline}"
        );
    }
}
