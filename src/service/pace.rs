//! When a new table is worth making, and how often one can be afforded.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use engine::Name;
use engine::event::{Event, Flags, Op};
use engine::table::{Start, Table};

/// A program is familiar from its third launch on; weights fade a little with each.
const FAMILIAR_WEIGHT: f32 = 2.5;
/// Programs have waited this long for a device, so there is something to gain.
const WAIT_WORTH_LEARNING_NS: u64 = 20_000_000;
/// Launches are forgotten here if their exits never come.
const MAX_RUNNING: usize = 4096;

/// Notices events that the table in force does not cover.
#[derive(Default)]
pub struct Curiosity {
    familiar: HashSet<Name>,
    /// Unfamiliar programs that are running, whose ends will teach more.
    running: HashSet<u32>,
    waited_ns: u64,
    aroused: bool,
}

impl Curiosity {
    /// `table` covers everything so far.
    pub fn satisfy(&mut self, table: &Table) {
        let launches = table
            .episodes
            .iter()
            .filter(|episode| episode.start == Start::Launch);
        let familiar = launches.filter(|episode| {
            episode
                .variants
                .iter()
                .map(|variant| variant.weight)
                .sum::<f32>()
                >= FAMILIAR_WEIGHT
        });
        let triggers = familiar.flat_map(|episode| &episode.triggers);
        self.familiar = triggers
            .map(|&file| table.file(file).path.clone())
            .collect();
        (self.waited_ns, self.aroused) = (0, false);
    }

    pub fn observe(&mut self, event: &Event) {
        match event.op {
            Op::Exec if !self.familiar.contains(&event.path) && engine::filter::keeps(event) => {
                if self.running.len() >= MAX_RUNNING {
                    self.running.clear();
                }
                self.running.insert(event.pid);
                self.aroused = true;
            }
            Op::Exit => self.aroused |= self.running.remove(&event.pid),
            _ if event.flags.contains(Flags::WAITED) => {
                // A fault has no latency of its own, but has taken a request.
                self.waited_ns += event.latency_ns.max(1_000_000);
                self.aroused |= self.waited_ns >= WAIT_WORTH_LEARNING_NS;
            }
            _ => {}
        }
    }

    pub fn is_aroused(&self) -> bool {
        self.aroused
    }
}

/// A token bucket that may be overdrawn, since a cost is known only afterwards.
pub struct Allowance {
    most: f64,
    per_second: f64,
    balance: f64,
    at: Instant,
}

impl Allowance {
    pub fn new(most: f64, per_second: f64) -> Self {
        Self {
            most,
            per_second,
            balance: most,
            at: Instant::now(),
        }
    }

    pub fn spend(&mut self, cost: f64, now: Instant) {
        let earned = (now - self.at).as_secs_f64() * self.per_second;
        self.balance = (self.balance + earned).min(self.most) - cost;
        self.at = now;
    }

    /// From when on there is something to spend.
    pub fn available(&self) -> Instant {
        self.at + Duration::from_secs_f64((-self.balance).max(0.0) / self.per_second)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overdraft_is_waited_off_and_savings_are_capped() {
        let mut allowance = Allowance::new(3.0, 0.5);
        let later = Instant::now() + Duration::from_secs(100);
        allowance.spend(2.0, later);
        assert_eq!(allowance.available(), later);
        allowance.spend(2.0, later);
        assert_eq!(allowance.available(), later + Duration::from_secs(2));
    }

    #[test]
    fn an_unknown_launch_its_end_and_a_wait_each_call_for_a_table() {
        let event = |op, flags, latency_ns| Event {
            op,
            flags,
            latency_ns,
            pid: 7,
            path: "/bin/new".into(),
            ..Event::default()
        };
        let mut curiosity = Curiosity::default();
        for (event, expected) in [
            (event(Op::Exec, Flags::empty(), 0), true),
            (event(Op::Read, Flags::empty(), 50_000_000), false),
            (event(Op::Exit, Flags::empty(), 0), true),
            (event(Op::Exit, Flags::empty(), 0), false),
            (event(Op::Read, Flags::WAITED, 50_000_000), true),
        ] {
            curiosity.observe(&event);
            assert_eq!(curiosity.is_aroused(), expected, "{event:?}");
            curiosity.satisfy(&Table::default());
        }
    }
}
