//! The running totals, in all and for each program.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::status::{Account, Latency, Program, SourceAccount, Status};
use crate::event::Comm;
use crate::{Name, Source};

const MAX_PROGRAMS: usize = 512;
pub const REPORTED_PROGRAMS: usize = 100;
const RECENT_FILES: usize = 8;
const LATENCY_SAMPLES: usize = 1024;

#[derive(Debug, Default)]
struct Entry {
    account: Account,
    recent: VecDeque<Name>,
}

impl Entry {
    fn importance(&self) -> f64 {
        self.account.saved_s.max(0.0) + self.account.waited_s
    }
}

#[derive(Debug, Default)]
pub struct Totals {
    total: Account,
    /// A counter must never fall, so a loss is taken out of later savings.
    most_saved_s: f64,
    programs: HashMap<Comm, Entry>,
    latencies: VecDeque<Duration>,
    sources: [SourceAccount; Source::ALL.len()],
    pub stale_files: u64,
    pub dropped_files: u64,
    pub suppressed_triggers: u64,
    pub lost_events: u64,
}

impl Totals {
    /// Applies `change` to the total and to `program`'s account.
    pub fn count(&mut self, program: Comm, change: impl Fn(&mut Account)) {
        change(&mut self.total);
        self.most_saved_s = self.most_saved_s.max(self.total.saved_s);
        change(&mut self.entry(program).account);
    }

    /// Corrects the estimate of earlier savings, whichever programs had them.
    pub fn correct_saving(&mut self, seconds: f64) {
        self.total.saved_s += seconds;
    }

    pub fn source(&mut self, source: Source) -> &mut SourceAccount {
        &mut self.sources[source as usize]
    }

    pub fn fetched_for(&mut self, program: Comm, path: &Name) {
        let recent = &mut self.entry(program).recent;
        if !recent.contains(path) {
            recent.push_front(path.clone());
            recent.truncate(RECENT_FILES);
        }
    }

    pub fn recent_files(&self) -> impl Iterator<Item = &Name> {
        self.programs.values().flat_map(|it| &it.recent)
    }

    pub fn forget(&mut self, names: &[Name]) {
        for name in names {
            self.programs.remove(&Comm::new(name.file_name()));
        }
        let names: HashSet<&Name> = names.iter().collect();
        for entry in self.programs.values_mut() {
            entry.recent.retain(|it| !names.contains(it));
        }
    }

    pub fn record_reaction(&mut self, latency: Duration) {
        self.latencies.push_front(latency);
        self.latencies.truncate(LATENCY_SAMPLES);
    }

    pub fn status(&self) -> Status {
        // Prefetching that only got in the way is reported as no saving.
        let saved_s = |account: &Account| account.saved_s.max(0.0);
        let claimed_s: f64 = self.programs.values().map(|it| saved_s(&it.account)).sum();
        // The total also bears the losses and corrections, so each program takes its share of those.
        let share = (self.most_saved_s / claimed_s).min(1.0);
        let shown = |account: Account| Account {
            saved_s: (saved_s(&account) * share).min(self.most_saved_s),
            ..account
        };
        let mut entries: Vec<(&Comm, &Entry)> = self.programs.iter().collect();
        entries.sort_by(|a, b| b.1.importance().total_cmp(&a.1.importance()));
        let program = |(name, entry): (&Comm, &Entry)| Program {
            name: name.to_string(),
            account: shown(entry.account),
            recent_files: entry.recent.iter().map(Name::to_string).collect(),
        };
        let mut latencies: Vec<Duration> = self.latencies.iter().copied().collect();
        latencies.sort_unstable();
        let at = |percent: usize| {
            latencies
                .get(latencies.len() * percent / 100)
                .map_or(0, |it| it.as_micros() as u64)
        };
        Status {
            total: Account {
                saved_s: self.most_saved_s,
                ..self.total
            },
            pending_bytes: self.total.fetched_bytes
                - self.total.used_bytes
                - self.total.wasted_bytes,
            stale_files: self.stale_files,
            dropped_files: self.dropped_files,
            sources: (self.sources.iter().zip(Source::ALL))
                .filter(|(it, _)| **it != SourceAccount::default())
                .map(|(it, source)| SourceAccount {
                    name: source.name(),
                    ..it.clone()
                })
                .collect(),
            suppressed_triggers: self.suppressed_triggers,
            lost_events: self.lost_events,
            trigger_latency_us: Latency {
                median: at(50),
                p99: at(99),
            },
            programs: entries
                .into_iter()
                .take(REPORTED_PROGRAMS)
                .map(program)
                .collect(),
            ..Status::default()
        }
    }

    fn entry(&mut self, program: Comm) -> &mut Entry {
        if self.programs.len() >= MAX_PROGRAMS && !self.programs.contains_key(&program) {
            let least = self
                .programs
                .iter()
                .min_by(|a, b| a.1.importance().total_cmp(&b.1.importance()));
            if let Some(least) = least.map(|(&name, _)| name) {
                self.programs.remove(&least);
            }
        }
        self.programs.entry(program).or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_is_taken_out_of_later_savings_so_that_the_total_never_falls() {
        let mut totals = Totals::default();
        let shown = [3.0, -2.0, 1.0, 4.0].map(|seconds| {
            totals.count(Comm::new(b"program"), |account| account.saved_s += seconds);
            totals.status().total.saved_s
        });
        assert_eq!(shown, [3.0, 3.0, 3.0, 6.0]);
    }

    #[test]
    fn the_programs_together_have_not_saved_more_than_the_total() {
        let mut totals = Totals::default();
        totals.correct_saving(-1.0);
        for (program, seconds) in [(b"a", -3.0), (b"b", 6.0), (b"c", 2.0)] {
            totals.count(Comm::new(program), |account| account.saved_s += seconds);
        }
        let status = totals.status();
        let shown = status.programs.iter().map(|it| it.account.saved_s);
        assert_eq!(
            (shown.collect(), status.total.saved_s),
            (vec![3.0, 1.0, 0.0], 4.0)
        );
    }
}
