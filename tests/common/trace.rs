//! Traces, as lists of events.

use std::path::Path;

use engine::event::{Event, Op};
use store::trace::{Trace, Writer};

/// All events of a trace, host by host.
#[track_caller]
pub fn read_trace(trace: &Path) -> Vec<Event> {
    let trace = Trace::open(&[trace.to_owned()]).unwrap_or_else(|error| panic!("{error}"));
    let events = trace.hosts().flat_map(|host| host.events());
    events.map(Result::unwrap).collect()
}

pub fn write_trace(trace: &Path, host: &str, events: impl IntoIterator<Item = Event>) {
    let mut writer = Writer::create(trace, host).unwrap();
    for event in events {
        writer.push(&event).unwrap();
    }
    writer.finish().unwrap();
}

/// How many events the probe or the recorder says it has lost.
pub fn lost(events: &[Event]) -> u64 {
    let gaps = events.iter().filter(|event| event.op == Op::Lost);
    gaps.map(|gap| gap.length).sum()
}
