//! Measures what helping a launch gains, against the same program's unaided cold launches.
//!
//! Those come by themselves: its first, and those for which a source is stopped. Where the gain is
//! in doubt, a random launch is held back as well.

use std::hash::BuildHasher;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::book::Owner;
use crate::event::{Event, Op};
use crate::runs::Runs;
use crate::table::Start;
use crate::tuning::account::{
    CLEAR_GAIN, COMPARABLE, HELD_BACK_ONE_IN, MAX_RECORDS, NOISE, TOLERANCE_S,
};
use crate::tuning::watch::{COLD_MISSES, MAX_SEEN_FILES};

/// What the engine knows of an event that waited or used something fetched.
#[derive(Clone, Copy, Debug)]
pub struct Wait {
    /// As the ledger estimates it.
    pub saved_s: f64,
    /// It used a prefetch, or had one in its way.
    pub is_aided: bool,
    pub latency_s: f64,
}

/// One cold launch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Sample {
    /// Those that needed the device, for the program or for a prefetch.
    files: f64,
    waited_s: f64,
    latency_s: f64,
}

impl Sample {
    /// What it would have waited as cold as `other` was, if the two are alike.
    fn scaled_to(self, other: Self) -> Option<f64> {
        let ratios = [other.files / self.files, other.latency_s / self.latency_s];
        let is_close = |(ratio, most): (&f64, f64)| (1.0 / most..=most).contains(ratio);
        (ratios.iter().zip(COMPARABLE).all(is_close)).then_some(self.waited_s * ratios[0])
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trial {
    unaided: Option<Sample>,
    /// The gain of the latest aided launch beyond the noise, and of the latest that agreed with the one before.
    latest_s: f64,
    agreed_s: Option<f64>,
    /// The aided launches in a row whose gain was not clear. One may have been a new job.
    unclear: u8,
}

#[derive(Debug, Default)]
struct Launch {
    owner: Owner,
    is_outermost: bool,
    files: HashSet<u64>,
    /// The files that were first used with help.
    aided: usize,
    sample: Sample,
    saved_s: f64,
    waited_until_ns: i64,
}

#[derive(Debug, Default)]
pub struct Trials {
    pub(super) programs: HashMap<Owner, Trial>,
    /// The cold launches since one was held back.
    pub(super) launches: u32,
    pub held_back: u64,
    runs: Runs<Launch>,
    /// The process that is being held back.
    control: Option<u32>,
}

impl Trials {
    /// Takes any event, and what is known of it if it needed a device.
    pub fn observe(&mut self, event: &Event, wait: Option<Wait>) {
        if wait.is_none() && !matches!(event.op, Op::Fork | Op::Exec | Op::Exit) {
            return;
        }
        self.runs.note(event);
        if event.op == Op::Exec && event.errno == 0 {
            let launch = Launch {
                owner: Owner::of(&event.path, event.uid),
                is_outermost: self.runs.live(event.pid).next().is_none(),
                ..Launch::default()
            };
            self.runs.begin(event, Start::Launch, launch);
        }
        for id in self.runs.of(event.pid) {
            if let Some((run, wait)) = self.runs.get_mut(id).zip(wait) {
                let launch = &mut run.state;
                if launch.files.len() < MAX_SEEN_FILES
                    && launch.files.insert(event.path.fingerprint())
                {
                    launch.aided += usize::from(wait.is_aided);
                    run.active_ns = event.time_ns;
                }
                launch.sample.waited_s += event.waited_after_s(&mut launch.waited_until_ns);
                launch.sample.latency_s = wait.latency_s;
                launch.saved_s += wait.saved_s;
            }
        }
        self.tick(event.time_ns);
    }

    pub fn tick(&mut self, now_ns: i64) {
        self.runs.expire(now_ns);
        while let Some((_, run)) = self.runs.next_ended() {
            let is_control = self.control.take_if(|pid| *pid == run.pid).is_some();
            self.judge(run.state, is_control);
        }
    }

    /// Whether to leave the launch unaided that the process `pid` is beginning.
    pub fn holds_back(&mut self, owner: Owner, pid: u32, now_ns: i64) -> bool {
        let is_due = self.launches >= HELD_BACK_ONE_IN
            && self.programs.get(&owner).is_some_and(|it| it.unclear >= 2)
            && self.runs.live(pid).all(|run| run.pid == pid)
            && self
                .control
                .is_none_or(|other| self.runs.live(other).next().is_none());
        let coin = || foldhash::quality::FixedState::default().hash_one((pid, now_ns)) & 1 == 0;
        let is_chosen = is_due && coin();
        self.control = self
            .control
            .filter(|_| !is_chosen)
            .or(is_chosen.then_some(pid));
        is_chosen
    }

    /// Whether the process `pid` takes part in the launch that is held back.
    pub fn is_held_back(&self, pid: u32) -> bool {
        (self.control).is_some_and(|it| it == pid || self.runs.live(pid).any(|run| run.pid == it))
    }

    /// What two launches in a row have shown helping the program to gain, or to lose.
    pub fn measured_gain_s(&self, owner: Owner) -> Option<f64> {
        self.programs.get(&owner)?.agreed_s
    }

    fn judge(&mut self, launch: Launch, is_control: bool) {
        let files = launch.files.len();
        let sample = Sample {
            files: files as f64,
            ..launch.sample
        };
        if files < COLD_MISSES as usize || sample.waited_s + launch.saved_s < TOLERANCE_S {
            return;
        }
        self.held_back += u64::from(is_control);
        self.launches = match is_control {
            true => 0,
            false => self.launches.saturating_add(launch.is_outermost.into()),
        };
        if self.programs.len() >= MAX_RECORDS && !self.programs.contains_key(&launch.owner) {
            self.programs.clear();
        }
        let trial = self.programs.entry(launch.owner).or_default();
        if launch.aided as f64 <= sample.files * NOISE {
            return trial.unaided = Some(sample);
        }
        let measured_s =
            (trial.unaided).and_then(|it| Some(it.scaled_to(sample)? - sample.waited_s));
        let gain_s = measured_s.unwrap_or(launch.saved_s);
        let unaided_s = sample.waited_s + gain_s;
        let is_clear = gain_s >= CLEAR_GAIN * unaided_s;
        trial.unclear = if is_clear {
            0
        } else {
            trial.unclear.saturating_add(1)
        };
        if measured_s.is_none() {
            // The program does something else now.
            (trial.latest_s, trial.agreed_s) = (0.0, None);
        } else if gain_s.abs() >= NOISE * unaided_s {
            let agrees = std::mem::replace(&mut trial.latest_s, gain_s) * gain_s > 0.0;
            trial.agreed_s = agrees.then_some(gain_s);
        } else {
            // A source that has shrunk for a loss has not shown by this that it pays.
            trial.agreed_s.take_if(|it| *it > 0.0);
        }
    }
}
