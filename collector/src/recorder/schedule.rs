//! When to seal a segment. Each seal syncs the disk, which slows a launch under way.

use std::time::{Duration, Instant};

use engine::event::{Event, Flags, Op};
use foldhash::HashMap;

/// With the time that an event takes to get here and to the disk, a crash costs less than 5 s.
const USUAL_INTERVAL: Duration = Duration::from_secs(3);
/// For a learner, while nothing starts, ends or waits for a device. Then a crash costs less than 30 s.
const QUIET_INTERVAL: Duration = Duration::from_secs(28);
/// For a learner: a launch is taken to be over after this long an idle gap.
const IDLE_GAP: Duration = Duration::from_millis(250);
const MIN_INTERVAL: Duration = Duration::from_secs(1);
/// A parent that waited longer ago than this, such as a shell, is no part of its child's launch.
const LAUNCH: Duration = Duration::from_secs(10);
/// Retention by age must go on while nothing is recorded.
const IDLE: Duration = Duration::from_secs(60);

pub(super) struct Schedule {
    for_learner: bool,
    sealed: Instant,
    /// When the first unsealed event came, and the first and last that a learner wants soon.
    unsealed: Option<Instant>,
    notable: Option<(Instant, Instant)>,
    /// When each process last waited for a device.
    waiters: HashMap<u32, Instant>,
    /// A cold launch has ended, so there is no need for an idle gap, which may never come.
    launch_ended: bool,
}

impl Schedule {
    pub fn new(for_learner: bool, now: Instant) -> Self {
        Self {
            for_learner,
            sealed: now,
            unsealed: None,
            notable: None,
            waiters: HashMap::default(),
            launch_ended: false,
        }
    }

    pub fn note(&mut self, event: &Event, now: Instant) {
        self.unsealed.get_or_insert(now);
        if !self.for_learner {
            return;
        }
        match event.op {
            _ if event.flags.contains(Flags::WAITED) => drop(self.waiters.insert(event.pid, now)),
            Op::Exit => {
                let waited = self.waiters.remove(&event.pid).is_some();
                self.launch_ended |= waited && !self.waiters.contains_key(&event.ppid);
            }
            Op::Rest => self.launch_ended |= self.notable.is_some(),
            Op::Exec => {}
            _ => return,
        }
        self.notable = Some((self.notable.map_or(now, |(first, _)| first), now));
    }

    pub fn note_seal(&mut self, now: Instant) {
        (self.sealed, self.unsealed, self.notable, self.launch_ended) = (now, None, None, false);
        self.waiters.retain(|_, waited| now - *waited < LAUNCH);
    }

    pub fn earliest(&self) -> Instant {
        self.sealed + MIN_INTERVAL
    }

    pub fn deadline(&self) -> Instant {
        match (self.unsealed, self.notable) {
            (None, _) => self.sealed + IDLE,
            (Some(first), _) if !self.for_learner => first + USUAL_INTERVAL,
            (Some(first), None) => first + QUIET_INTERVAL,
            _ if self.launch_ended => self.earliest(),
            (_, Some((first, last))) => (first + USUAL_INTERVAL)
                .min(last + IDLE_GAP)
                .max(self.earliest()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_learner_gets_a_cold_launch_when_its_first_process_ends_and_not_sooner() {
        let start = Instant::now();
        let now = start + Duration::from_secs(2);
        let mut schedule = Schedule::new(true, start);
        let mut after = |op, pid, flags| {
            schedule.note(
                &Event {
                    op,
                    pid,
                    ppid: pid - 1,
                    flags,
                    ..Event::default()
                },
                now,
            );
            schedule.deadline().saturating_duration_since(now)
        };
        assert_eq!(after(Op::Open, 1, Flags::empty()), QUIET_INTERVAL);
        assert_eq!(after(Op::Read, 2, Flags::WAITED), IDLE_GAP);
        assert_eq!(after(Op::Read, 3, Flags::WAITED), IDLE_GAP);
        assert_eq!(after(Op::Exit, 3, Flags::empty()), IDLE_GAP);
        assert_eq!(after(Op::Exit, 2, Flags::empty()), Duration::ZERO);
    }

    #[test]
    fn a_steady_stream_never_puts_a_seal_off() {
        for for_learner in [false, true] {
            let start = Instant::now();
            let mut schedule = Schedule::new(for_learner, start);
            for tenth in 0..50 {
                let exec = Event {
                    op: Op::Exec,
                    ..Event::default()
                };
                schedule.note(&exec, start + Duration::from_millis(100) * tenth);
            }
            assert_eq!(schedule.deadline(), start + Duration::from_secs(3));
        }
    }
}
