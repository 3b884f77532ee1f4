//! The thread that writes events and decides when to seal them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use store::Name;
use store::filter::below;
use store::trace::{Event, Flags, Op, Writer};

use super::exclude::Screen;
use super::keeper::{Chore, Plan};
use super::output::Output;
use super::queue::{Message, Queue};
use super::sequential::Sequential;
use super::{Counters, Error, Listener, Settings, now_ns};

/// With the time that an event takes to get here and to the disk, a crash costs less than 5 s.
const SEAL_AFTER: Duration = Duration::from_secs(3);
/// For a listener: how long events may wait while nothing starts, ends or waits for a device.
const SEAL_CALM_AFTER: Duration = Duration::from_secs(30);
/// For a listener: a launch is over after this long a lull. Sealing sooner would compete with it.
const LULL: Duration = Duration::from_millis(250);
const LEAST_BETWEEN_SEALS: Duration = Duration::from_secs(1);
/// Retention by age must go on while nothing is recorded.
const TIDY_EVERY: Duration = Duration::from_secs(60);
/// Letting small batches gather saves their sender a wake-up call for each.
const GATHER: Duration = Duration::from_millis(20);

pub(super) struct Scribe {
    output: Output,
    settings: Settings,
    screen: Screen,
    sequential: Sequential,
    /// Paths that were forgotten, and when. Earlier events may still be on their way.
    forgotten: Vec<(Name, i64)>,
    listener: Option<Listener>,
    chores: Sender<Chore>,
    counters: Arc<Counters>,
    /// When the first unsealed event came, and the first and last that a learner wants soon.
    unsealed: Option<Instant>,
    notable: Option<(Instant, Instant)>,
    sealed: Instant,
    /// When the current series began, and its size.
    series: (Instant, u64),
}

impl Scribe {
    pub fn new(
        writer: Writer,
        folder: &Path,
        settings: Settings,
        listener: Option<Listener>,
        chores: Sender<Chore>,
        counters: Arc<Counters>,
    ) -> Self {
        let mut screen = Screen::default();
        screen.set_rules(settings.exclusions.clone());
        Self {
            output: Output::new(writer, folder, counters.clone()),
            settings,
            screen,
            sequential: Sequential::default(),
            forgotten: Vec::new(),
            listener,
            chores,
            counters,
            unsealed: None,
            notable: None,
            sealed: Instant::now(),
            series: (Instant::now(), 0),
        }
    }

    pub fn run(mut self, queue: &Queue) -> Result<(), Error> {
        self.tidy(true);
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
                Some(Message::Settings(settings)) => {
                    self.screen.set_rules(settings.exclusions.clone());
                    self.settings = settings;
                    self.tidy(true);
                }
                Some(Message::Forget(path, reply)) => {
                    self.seal();
                    self.forgotten.push((path.clone(), now_ns()));
                    let _reported_by_the_reply = self.chores.send(Chore::Forget(path, reply));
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
        self.tidy(false);
        self.output.finish()
    }

    fn deadline(&self) -> Instant {
        let earliest = self.sealed + LEAST_BETWEEN_SEALS;
        match (self.unsealed, self.notable) {
            _ if self.output.is_paused() => earliest,
            (None, _) => self.sealed + TIDY_EVERY,
            (Some(first), _) if self.listener.is_none() => first + SEAL_AFTER,
            (Some(first), None) => first + SEAL_CALM_AFTER,
            (Some(_), Some((first, last))) => (first + SEAL_AFTER).min(last + LULL).max(earliest),
        }
    }

    fn take(&mut self, events: Vec<Event>) {
        let (mut taken, mut notable) = (0, false);
        for event in events {
            let is_forgotten = |(path, until_ns): &(Name, i64)| {
                event.time_ns <= *until_ns
                    && below(event.path.as_bytes(), path.as_bytes()).is_some()
            };
            if event.op == Op::Lost {
                self.counters.lost.fetch_add(event.length, Relaxed);
            } else if self.screen.admits(&event) && !self.forgotten.iter().any(is_forgotten) {
                taken += 1;
            } else {
                continue;
            }
            notable |=
                matches!(event.op, Op::Exec | Op::Exit) || event.flags.contains(Flags::WAITED);
            self.unsealed.get_or_insert_with(Instant::now);
            self.sequential.push(event, |row| self.output.push(row));
        }
        self.counters.events.fetch_add(taken, Relaxed);
        if notable {
            let now = Instant::now();
            self.notable = Some((self.notable.map_or(now, |(first, _)| first), now));
        }
    }

    fn seal(&mut self) {
        self.sequential
            .flush()
            .for_each(|row| self.output.push(&row));
        let segments = self.output.seal();
        (self.unsealed, self.notable, self.sealed) = (None, None, Instant::now());
        let long_ago_ns = now_ns() - TIDY_EVERY.as_nanos() as i64;
        self.forgotten
            .retain(|&(_, until_ns)| until_ns > long_ago_ns);
        if let Some(listener) = self.listener.as_mut().filter(|_| !segments.is_empty()) {
            listener(&segments);
        }
        self.rotate_if_due(&segments);
        self.tidy(true);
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

    fn tidy(&self, recording: bool) {
        let _reported_by_finish = self.chores.send(Chore::Tidy(Plan {
            open: recording.then(|| self.output.writer.series()),
            file_bytes: self.settings.file_bytes(),
            retention: self.settings.retention,
        }));
    }
}
