//! When a new table is worth making and saving, and how often that can be afforded.

use std::time::Duration;

use foldhash::HashSet;

use crate::event::{Event, Flags, Op};
use crate::table::{File, Start, Table};
use crate::time::{after, since};
use crate::token_bucket::TokenBucket;
use crate::tuning::learn::{
    MAX_NEW_FILES, MAX_TRACKED_PROCESSES, MAX_TRAINER_REFERENCES, MIN_BURST_STEPS, MIN_WAIT_NS,
    RECURRED_WEIGHT, SAVED_BURST_BYTES, SAVED_BYTES_PER_S, TRAINING_CPU_BURST_S,
    TRAINING_CPU_SHARE, WAIT_WORTH_LEARNING_NS,
};

/// A path's fingerprint, and the file's modification time.
type FileKey = (u64, Option<i64>);

/// Decides when to make the next table. Times count from any fixed moment of the caller's.
pub struct RetrainTrigger {
    /// The longest time from an event to a table.
    pub period: Duration,
    /// The programs of which one more launch would teach little.
    programs: HashSet<u64>,
    /// The table's files, in order, and the fingerprints of those that have been news since.
    files: Vec<FileKey>,
    new_files: HashSet<u64>,
    new_opens: usize,
    /// The other programs that are running, whose ends will teach more.
    running: HashSet<u32>,
    waited_ns: u64,
    /// Whether something has happened that the table in force does not cover.
    is_urgent: bool,
    /// When the oldest news that is in no table yet was observed.
    pending_since: Option<Duration>,
    is_saved: bool,
    cpu_seconds: TokenBucket,
    saved_bytes: TokenBucket,
}

impl RetrainTrigger {
    pub fn new(table: &Table, period: Duration) -> Self {
        Self {
            period,
            programs: recurring_programs(table),
            files: sorted_files(table),
            new_files: HashSet::default(),
            new_opens: 0,
            running: HashSet::default(),
            waited_ns: 0,
            is_urgent: false,
            pending_since: None,
            is_saved: true,
            cpu_seconds: TokenBucket::new(TRAINING_CPU_BURST_S, TRAINING_CPU_SHARE),
            saved_bytes: TokenBucket::new(SAVED_BURST_BYTES, SAVED_BYTES_PER_S),
        }
    }

    pub fn observe(&mut self, event: &Event, now: Duration) {
        let event = &*event.as_learned();
        let file = event.path.fingerprint();
        let is_learned = || self.files.binary_search(&(file, event.mtime_ns)).is_ok();
        let is_kept = crate::filter::keeps(event) && !event.flags.contains(Flags::CREATED);
        let is_new = match event.op {
            Op::Exec if is_kept && !(self.programs.contains(&file) && is_learned()) => {
                if self.running.len() >= MAX_TRACKED_PROCESSES {
                    self.running.clear();
                }
                self.running.insert(event.pid);
                self.is_urgent = true;
                true
            }
            Op::Exit if self.running.remove(&event.pid) => {
                self.is_urgent = true;
                true
            }
            _ if event.flags.contains(Flags::WAITED) => {
                // A wait for a learned file is mostly for a prefetch that is on its way.
                self.waited_ns += u64::from(!is_learned()) * event.latency_ns.max(MIN_WAIT_NS);
                self.is_urgent |= self.waited_ns >= WAIT_WORTH_LEARNING_NS;
                true
            }
            Op::Open if is_kept && event.errno == 0 => {
                if self.new_files.len() >= MAX_NEW_FILES {
                    self.new_files.clear();
                }
                let is_new = !knows(&self.files, file) && self.new_files.insert(file);
                self.new_opens += usize::from(is_new);
                self.is_urgent |= self.new_opens >= MIN_BURST_STEPS;
                is_new
            }
            _ => false,
        };
        self.pending_since = self.pending_since.or(is_new.then_some(now));
    }

    /// When to make the next table, with a trainer that has learned so many `references`.
    pub fn due(&self, references: u64) -> Option<Duration> {
        let regular = self
            .pending_since
            .map(|since| since.saturating_add(self.period));
        let is_urgent = self.is_urgent || references >= MAX_TRAINER_REFERENCES;
        let early = is_urgent.then(|| available_at(&self.cpu_seconds));
        let to_save = (!self.is_saved).then(|| available_at(&self.saved_bytes));
        [regular, early, to_save].into_iter().flatten().min()
    }

    /// `table` covers every event so far, and is not saved yet.
    pub fn note_table(&mut self, table: &Table) {
        (self.programs, self.files) = (recurring_programs(table), sorted_files(table));
        (self.new_files).retain(|file| !knows(&self.files, *file));
        (self.waited_ns, self.new_opens, self.is_urgent) = (0, 0, false);
        (self.pending_since, self.is_saved) = (None, false);
    }

    pub fn note_cpu_time(&mut self, spent: Duration, now: Duration) {
        self.cpu_seconds.spend(spent.as_secs_f64(), after(0, now));
    }

    pub fn may_save(&self, now: Duration) -> bool {
        available_at(&self.saved_bytes) <= now
    }

    /// Call it after a failure too, which is then tried again with the next table and not at once.
    pub fn note_save(&mut self, bytes: u64, now: Duration) {
        self.is_saved = true;
        self.saved_bytes.spend(bytes as f64, after(0, now));
    }
}

fn available_at(bucket: &TokenBucket) -> Duration {
    since(0, bucket.holds_at_ns(0.0))
}

fn recurring_programs(table: &Table) -> HashSet<u64> {
    let recurring = table
        .episodes
        .iter()
        .filter(|it| it.start == Start::Launch && it.weight() > RECURRED_WEIGHT);
    let programs = recurring.map(|episode| table.file(episode.triggers[0]));
    programs.map(|it| it.path.fingerprint()).collect()
}

fn key(file: &File) -> FileKey {
    (
        file.path.fingerprint(),
        file.version.and_then(|it| it.mtime_ns),
    )
}

fn knows(files: &[FileKey], path: u64) -> bool {
    files.binary_search_by_key(&path, |it| it.0).is_ok()
}

fn sorted_files(table: &Table) -> Vec<FileKey> {
    let mut files: Vec<FileKey> = table.files.iter().map(key).collect();
    files.sort_unstable();
    files
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::learn::Learner;
    use crate::table::Builder;

    const PERIOD: Duration = Duration::from_secs(600);

    fn event(op: Op, path: &str) -> Event {
        Event {
            op,
            pid: 7,
            path: path.into(),
            ..Event::default()
        }
    }

    /// When the next table is due after `events`, if `/known` has been seen to open `/usual`.
    fn due_after(events: &[Event]) -> Option<Duration> {
        let (mut learner, mut builder) = (Learner::default(), Builder::default());
        let launch = [
            event(Op::Exec, "/known"),
            event(Op::Open, "/usual"),
            event(Op::Exit, ""),
        ];
        launch
            .iter()
            .cycle()
            .take(6)
            .for_each(|it| learner.observe(it));
        learner.export(&mut builder);
        let mut trigger = RetrainTrigger::new(&builder.table, PERIOD);
        events
            .iter()
            .for_each(|it| trigger.observe(it, Duration::ZERO));
        trigger.due(0)
    }

    #[test]
    fn what_the_table_knows_calls_for_no_table() {
        let launch = [
            event(Op::Exec, "/known"),
            event(Op::Open, "/usual"),
            event(Op::Exit, ""),
        ];
        assert_eq!(due_after(&launch), None);
    }

    #[test]
    fn one_new_file_can_wait_but_not_a_new_program_or_many_files_or_a_wait_for_news() {
        assert_eq!(due_after(&[event(Op::Open, "/new")]), Some(PERIOD));
        let wait = Event {
            flags: Flags::WAITED,
            latency_ns: 50_000_000,
            ..event(Op::Read, "/usual")
        };
        assert_eq!(due_after(std::slice::from_ref(&wait)), Some(PERIOD));
        let wait = Event {
            mtime_ns: Some(1),
            ..wait
        };
        let files = ["/a", "/b", "/c", "/d"].map(|path| event(Op::Open, path));
        for events in [&[event(Op::Exec, "/new")][..], &[wait], &files] {
            assert_eq!(due_after(events), Some(Duration::ZERO), "{events:?}");
        }
    }
}
