//! The thread that writes events, and seals and rotates segments.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use engine::event::{Event, Op};
use store::trace::Writer;

use super::compactor::{Compaction, Task};
use super::exclude::ExclusionFilter;
use super::output::{Output, now_ns};
use super::progress::Counters;
use super::queue::{Message, Queue};
use super::schedule::Schedule;
use super::sequential::Sequential;
use super::{Error, Settings};
use crate::privacy::Matcher;

/// No event takes this long to get here.
const IN_FLIGHT_NS: i64 = 60_000_000_000;
/// Letting small batches gather saves their sender a wake-up call for each.
const GATHER: Duration = Duration::from_millis(20);

/// Is told of each new segment, before the compactor can merge it away.
pub type Listener = Box<dyn FnMut(&[PathBuf]) + Send>;

pub(super) struct WriterThread {
    output: Output,
    settings: Settings,
    filter: ExclusionFilter,
    sequential: Sequential,
    /// What was forgotten, and when. Earlier events may still be on their way.
    forgotten: Vec<(Matcher, i64)>,
    listener: Option<Listener>,
    tasks: Sender<Task>,
    counters: Arc<Counters>,
    schedule: Schedule,
    /// When the current series began, and its size.
    series: (Instant, u64),
}

impl WriterThread {
    pub fn new(
        writer: Writer,
        folder: &Path,
        settings: Settings,
        listener: Option<Listener>,
        tasks: Sender<Task>,
        counters: Arc<Counters>,
    ) -> Self {
        let mut filter = ExclusionFilter::default();
        filter.set_rules(settings.exclusions.clone());
        Self {
            output: Output::new(writer, folder, counters.clone()),
            settings,
            filter,
            sequential: Sequential::default(),
            forgotten: Vec::new(),
            schedule: Schedule::new(listener.is_some(), Instant::now()),
            listener,
            tasks,
            counters,
            series: (Instant::now(), 0),
        }
    }

    pub fn run(mut self, queue: &Queue) -> Result<(), Error> {
        self.compact(true);
        loop {
            let message = queue.receive(self.deadline().saturating_duration_since(Instant::now()));
            self.output.lose(queue.take_dropped());
            match message {
                Some(Message::Events(events, _)) => {
                    self.take(events);
                    if queue.is_empty() {
                        std::thread::sleep(GATHER);
                    }
                }
                Some(Message::Skip(mut events)) => self.filter.apply(&mut events),
                Some(Message::Settings(settings)) => {
                    self.filter.set_rules(settings.exclusions.clone());
                    self.settings = settings;
                    self.compact(true);
                }
                Some(Message::Forget(patterns, reply)) => {
                    self.seal();
                    self.forgotten
                        .push((Matcher::new(patterns.clone()), now_ns()));
                    let _reported_by_the_reply = self.tasks.send(Task::Forget(patterns, reply));
                }
                Some(Message::Finish) => break,
                None => {}
            }
            if self.deadline() <= Instant::now() {
                self.seal();
            }
        }
        self.output.try_again();
        self.seal();
        self.compact(false);
        self.output.finish()
    }

    fn deadline(&self) -> Instant {
        match self.output.is_paused() {
            true => self.schedule.earliest(),
            false => self.schedule.deadline(),
        }
    }

    fn take(&mut self, mut events: Vec<Event>) {
        self.filter.apply(&mut events);
        for (matcher, until_ns) in &mut self.forgotten {
            let later: Vec<Event> = events.extract_if(.., |it| it.time_ns > *until_ns).collect();
            matcher.filter(&mut events);
            events.extend(later);
        }
        let (mut taken, mut accesses, now) = (0, 0, Instant::now());
        for event in events {
            if event.op == Op::Lost {
                self.counters.lost.fetch_add(event.length, Relaxed);
            } else {
                taken += 1;
                accesses += u64::from(!event.path.is_empty());
            }
            self.schedule.note(&event, now);
            self.sequential.push(event, |row| self.output.push(row));
        }
        self.counters.events.fetch_add(taken, Relaxed);
        self.counters.accesses.fetch_add(accesses, Relaxed);
    }

    fn seal(&mut self) {
        self.sequential
            .flush()
            .for_each(|row| self.output.push(&row));
        let segments = self.output.seal();
        self.schedule.note_seal(Instant::now());
        let long_ago_ns = now_ns() - IN_FLIGHT_NS;
        self.forgotten
            .retain(|&(_, until_ns)| until_ns > long_ago_ns);
        if let Some(listener) = self.listener.as_mut().filter(|_| !segments.is_empty()) {
            listener(&segments);
        }
        self.rotate_if_due(&segments);
        self.compact(true);
    }

    fn rotate_if_due(&mut self, sealed: &[PathBuf]) {
        let (began, bytes) = &mut self.series;
        *bytes += sealed
            .iter()
            .flat_map(|path| path.metadata())
            .map(|status| status.len())
            .sum::<u64>();
        if *bytes >= self.settings.file_bytes() || began.elapsed() >= self.settings.file_age() {
            self.output.writer.rotate();
            self.series = (Instant::now(), 0);
        }
    }

    fn compact(&self, recording: bool) {
        let _reported_by_finish = self.tasks.send(Task::Compact(Compaction {
            open: recording.then(|| self.output.writer.series()),
            file_bytes: self.settings.file_bytes(),
            retention: self.settings.retention,
        }));
    }
}
