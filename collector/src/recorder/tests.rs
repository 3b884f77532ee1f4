use engine::event::{Event, Op};
use store::trace::Trace;

use super::output::now_ns;
use super::*;
use crate::privacy::Pattern;

fn open(path: &str, time_ns: i64) -> Event {
    Event {
        time_ns,
        path: path.into(),
        ..Event::default()
    }
}

fn read(folder: &Path) -> Vec<Event> {
    let trace = Trace::open(&[folder.to_owned()]).unwrap();
    trace
        .hosts()
        .flat_map(|host| host.events())
        .map(Result::unwrap)
        .collect()
}

#[test]
fn events_that_the_kernel_lost_are_in_the_trace_and_the_totals() {
    let folder = tempfile::tempdir().unwrap();
    let mut settings = Settings::default();
    settings.exclusions.uids.push(0..=0);
    let recorder = Recorder::start(folder.path(), "h", settings, None).unwrap();
    let lost = Event {
        op: Op::Lost,
        length: 7,
        ..Event::default()
    };
    recorder.sink().send(vec![open("/a", 1), lost.clone()]);
    let totals = recorder.finish().unwrap();
    assert_eq!((totals.events, totals.rows, totals.lost), (0, 1, 7));
    assert_eq!(read(folder.path()), [lost]);
}

#[tokio::test]
async fn forgetting_covers_events_that_are_still_on_their_way_but_not_later_ones() {
    let folder = tempfile::tempdir().unwrap();
    let recorder = Recorder::start(folder.path(), "h", Settings::default(), None).unwrap();
    let before_ns = now_ns();
    recorder.sink().send(vec![
        open("/secret/a", before_ns),
        open("/secrets", before_ns),
    ]);
    let secret = Patterns::new(&[Pattern::literal("/secret".as_ref())]);
    assert_eq!(recorder.forget(secret).await.unwrap().0.events, 1);
    let later = open("/secret/c", now_ns());
    recorder
        .sink()
        .send(vec![open("/secret/b", before_ns), later.clone()]);
    recorder.finish().unwrap();
    assert_eq!(read(folder.path()), [open("/secrets", before_ns), later]);
}
