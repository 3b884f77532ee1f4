//! When a new table is worth making and saving, and how often that can be afforded.

use std::time::Duration;

use foldhash::HashSet;

use crate::Name;
use crate::event::{Event, Flags, Op};
use crate::table::{Episode, Start, Table};
use crate::tuning::learn::{
    MAX_TRACKED_PROCESSES, MAX_TRAINER_REFERENCES, MIN_WAIT_NS, SAVED_BURST_BYTES,
    SAVED_BYTES_PER_S, TRAINING_CPU_BURST_S, TRAINING_CPU_SHARE, WAIT_WORTH_LEARNING_NS,
    WELL_KNOWN_WEIGHT,
};

/// Decides when to make the next table. Times count from any fixed moment of the caller's.
pub struct RetrainTrigger {
    /// The longest time from an event to a table.
    pub period: Duration,
    well_known: HashSet<Name>,
    /// The other programs that are running, whose ends will teach more.
    running: HashSet<u32>,
    waited_ns: u64,
    /// Whether something has happened that the table in force does not cover.
    is_urgent: bool,
    /// When the oldest event that is in no table yet was observed.
    pending_since: Option<Duration>,
    is_saved: bool,
    cpu_seconds: TokenBucket,
    saved_bytes: TokenBucket,
}

impl RetrainTrigger {
    pub fn new(table: &Table, period: Duration) -> Self {
        Self {
            period,
            well_known: well_known(table),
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
        self.pending_since.get_or_insert(now);
        match event.op {
            Op::Exec if !self.well_known.contains(&event.path) && crate::filter::keeps(event) => {
                if self.running.len() >= MAX_TRACKED_PROCESSES {
                    self.running.clear();
                }
                self.running.insert(event.pid);
                self.is_urgent = true;
            }
            Op::Exit => self.is_urgent |= self.running.remove(&event.pid),
            _ if event.flags.contains(Flags::WAITED) => {
                self.waited_ns += event.latency_ns.max(MIN_WAIT_NS);
                self.is_urgent |= self.waited_ns >= WAIT_WORTH_LEARNING_NS;
            }
            _ => {}
        }
    }

    /// When to make the next table, with a trainer that has learned so many `references`.
    pub fn due(&self, references: u64) -> Option<Duration> {
        let regular = self
            .pending_since
            .map(|since| since.saturating_add(self.period));
        let is_urgent = self.is_urgent || references >= MAX_TRAINER_REFERENCES;
        let early = is_urgent.then(|| self.cpu_seconds.available_at());
        let to_save = (!self.is_saved).then(|| self.saved_bytes.available_at());
        [regular, early, to_save].into_iter().flatten().min()
    }

    /// `table` covers every event so far, and is not saved yet.
    pub fn note_table(&mut self, table: &Table) {
        self.well_known = well_known(table);
        (self.waited_ns, self.is_urgent) = (0, false);
        (self.pending_since, self.is_saved) = (None, false);
    }

    pub fn note_cpu_time(&mut self, spent: Duration, now: Duration) {
        self.cpu_seconds.spend(spent.as_secs_f64(), now);
    }

    pub fn may_save(&self, now: Duration) -> bool {
        self.saved_bytes.available_at() <= now
    }

    /// Call it after a failure too, which is then tried again with the next table and not at once.
    pub fn note_save(&mut self, bytes: u64, now: Duration) {
        self.is_saved = true;
        self.saved_bytes.spend(bytes as f64, now);
    }
}

/// The programs of which one more launch would teach little.
fn well_known(table: &Table) -> HashSet<Name> {
    let weight = |episode: &Episode| episode.variants.iter().map(|it| it.weight).sum::<f32>();
    (table.episodes.iter())
        .filter(|episode| episode.start == Start::Launch && weight(episode) >= WELL_KNOWN_WEIGHT)
        .flat_map(|episode| &episode.triggers)
        .map(|&file| table.file(file).path.clone())
        .collect()
}

/// It may be overdrawn, since a cost is known only afterwards.
struct TokenBucket {
    capacity: f64,
    per_second: f64,
    tokens: f64,
    at: Duration,
}

impl TokenBucket {
    fn new(capacity: f64, per_second: f64) -> Self {
        Self {
            capacity,
            per_second,
            tokens: capacity,
            at: Duration::ZERO,
        }
    }

    fn spend(&mut self, cost: f64, now: Duration) {
        let earned = now.saturating_sub(self.at).as_secs_f64() * self.per_second;
        self.tokens = (self.tokens + earned).min(self.capacity) - cost;
        self.at = now;
    }

    /// From when on there is something to spend.
    fn available_at(&self) -> Duration {
        self.at + Duration::from_secs_f64((-self.tokens).max(0.0) / self.per_second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overdraft_is_waited_off_and_savings_are_capped() {
        let mut bucket = TokenBucket::new(3.0, 0.5);
        let later = Duration::from_secs(100);
        bucket.spend(2.0, later);
        assert_eq!(bucket.available_at(), later);
        bucket.spend(2.0, later);
        assert_eq!(bucket.available_at(), later + Duration::from_secs(2));
    }

    #[test]
    fn an_unknown_launch_its_end_and_a_wait_each_call_for_an_early_table() {
        let (now, period) = (Duration::ZERO, Duration::from_secs(600));
        let mut trigger = RetrainTrigger::new(&Table::default(), period);
        for (op, flags, due) in [
            (Op::Exec, Flags::empty(), now),
            (Op::Read, Flags::empty(), period),
            (Op::Exit, Flags::empty(), now),
            (Op::Exit, Flags::empty(), period),
            (Op::Read, Flags::WAITED, now),
        ] {
            let event = Event {
                op,
                flags,
                latency_ns: 50_000_000,
                pid: 7,
                path: "/bin/new".into(),
                ..Event::default()
            };
            trigger.observe(&event, now);
            assert_eq!(trigger.due(0), Some(due), "{event:?}");
            trigger.note_table(&Table::default());
            trigger.note_save(0, now);
            assert_eq!(trigger.due(0), None);
        }
    }
}
