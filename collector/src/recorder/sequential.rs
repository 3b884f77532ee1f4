//! Merges a thread's sequential reads into one row.

use engine::event::{Event, Flags, Op};
use foldhash::HashMap;

/// Reads further apart than this stay apart, so that the trace keeps the pace of a long read.
const WINDOW_NS: i64 = 100_000_000;

/// The read that each thread may still continue. Anything else that it does ends the row.
#[derive(Default)]
pub(super) struct Sequential(HashMap<u32, Event>);

impl Sequential {
    /// Takes the next event, and emits the rows that are complete.
    pub fn push(&mut self, event: Event, mut emit: impl FnMut(&Event)) {
        if event.op != Op::Read || event.errno != 0 {
            self.0.remove(&event.tid).inspect(|row| emit(row));
            return emit(&event);
        }
        match self.0.get_mut(&event.tid) {
            Some(row) if continues(row, &event) => {
                row.length += event.length;
                row.latency_ns += event.latency_ns;
                row.flags |= event.flags;
            }
            Some(row) => emit(&std::mem::replace(row, event)),
            None => drop(self.0.insert(event.tid, event)),
        }
    }

    pub fn flush(&mut self) -> impl Iterator<Item = Event> + use<> {
        std::mem::take(&mut self.0).into_values()
    }
}

fn continues(row: &Event, next: &Event) -> bool {
    row.offset.checked_add(row.length) == Some(next.offset)
        && (0..=WINDOW_NS).contains(&(next.time_ns - row.time_ns))
        && (row.pid, row.size, row.mtime_ns) == (next.pid, next.size, next.mtime_ns)
        && row.flags | Flags::WAITED == next.flags | Flags::WAITED
        && row.path == next.path
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(tid: u32, path: &str, offset: u64, time_ns: i64) -> Event {
        Event {
            op: Op::Read,
            tid,
            path: path.into(),
            offset,
            length: 10,
            latency_ns: 1,
            time_ns,
            ..Event::default()
        }
    }

    fn rows(events: Vec<Event>) -> Vec<Event> {
        let (mut merger, mut rows) = (Sequential::default(), Vec::new());
        events
            .into_iter()
            .for_each(|event| merger.push(event, |row| rows.push(row.clone())));
        rows.extend(merger.flush());
        rows.sort_by_key(|row| row.time_ns);
        rows
    }

    #[test]
    fn sequential_reads_add_up_past_those_of_other_threads() {
        let waited = Event {
            flags: Flags::WAITED,
            ..read(1, "/a", 10, 2)
        };
        let merged = Event {
            length: 20,
            latency_ns: 2,
            flags: Flags::WAITED,
            ..read(1, "/a", 0, 0)
        };
        let other = read(2, "/a", 10, 1);
        assert_eq!(
            rows(vec![read(1, "/a", 0, 0), other.clone(), waited]),
            [merged, other]
        );
    }

    #[test]
    fn a_jump_a_pause_another_file_or_another_call_ends_the_row() {
        let events = vec![
            read(1, "/a", 0, 0),
            read(1, "/a", 11, 1),
            read(1, "/b", 21, 2),
            Event {
                op: Op::Open,
                ..read(1, "/c", 0, 3)
            },
            read(1, "/b", 31, 4),
            read(1, "/b", 41, 5 + WINDOW_NS),
        ];
        assert_eq!(rows(events.clone()), events);
    }
}
