//! The launches and bursts under way, and whether watching them can pay.
//!
//! A miss is worth the wait for one request. A program is watched while its misses, or the files
//! that have been found missing for it, are worth more than watching it has cost in vain.

use foldhash::HashMap;

use super::control::Control;
use crate::Engine;
use crate::account::{Owner, Yield};
use crate::event::{Event, ExecKeys, Flags, Op};
use crate::runs::{Run, Runs};
use crate::table::Start;
use crate::time::{after, since};
use crate::tuning::account::TOLERANCE_S;
use crate::tuning::watch::{
    CACHED_QUIET, COLD_MISSES, MAX_BURST_WORTH_S, MAX_PAYERS, MAX_SEEN_FILES, MAX_SIGNALS,
    MISSED_LAUNCH_FACTOR, SILENCE, STRAY_WAIT,
};

/// What is wanted of the probe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    #[default]
    None,
    /// To see whether a miss was a stray.
    Checking,
    Recording,
}

#[derive(Debug, Default)]
struct Launch {
    owner: Owner,
    /// Only if it is watched though it may be cached.
    unknown: Option<ExecKeys>,
    /// That is for learning, which cannot pay at once. So it costs nothing until the launch first pauses.
    is_free: bool,
    /// The files that it has used, by fingerprint, and whether it has waited for each.
    files: HashMap<u64, bool>,
    misses: u32,
    missed_ns: i64,
    /// The waiting for those misses, and for what the engine has found missing.
    missed_s: f64,
    found_s: f64,
    /// How often it has woken the resting agent.
    signals: u32,
    /// The process that did so last.
    signaller: u32,
    cost_s: f64,
    gain_s: f64,
    need: Need,
}

#[derive(Debug, Default)]
pub struct Launches {
    runs: Runs<Launch>,
    /// The processes whose misses go unreported, and until when.
    silenced: HashMap<u32, i64>,
    /// Whom the next training is for. None stands for a launch that was unknown.
    recorded: Vec<Option<Owner>>,
    is_trained: bool,
    needed_until_ns: i64,
}

impl Launches {
    /// Takes any event, with whether it is the exec of an unknown command and the waiting that it was saved.
    pub fn observe<H>(
        &mut self,
        engine: &Engine<H>,
        event: &Event,
        (is_unknown, gain_s): (bool, f64),
        now_ns: i64,
    ) {
        let event = &*event.as_learned();
        self.runs.note(event);
        if event.op == Op::Exit {
            self.silenced.entry(event.pid).and_modify(|it| *it = now_ns);
        }
        let has_waited = event.flags.contains(Flags::WAITED)
            && crate::filter::keeps(event)
            && !self.silenced.contains_key(&event.pid);
        // A program that has to wait for its own file is followed from then on.
        if event.op == Op::Exec && event.errno == 0 || event.op == Op::Launch && has_waited {
            let launch = Launch {
                owner: Owner::of(&event.path, event.uid),
                unknown: is_unknown.then_some(event.keys),
                is_free: is_unknown,
                found_s: engine.awaited_s(&event.path, now_ns),
                ..Launch::default()
            };
            self.runs.begin(event, Start::Launch, launch);
        } else if has_waited && self.runs.live(event.pid).next().is_none() {
            let owner = Owner::named(event.comm.as_bytes(), event.uid);
            (self.runs).begin(
                event,
                Start::Burst,
                Launch {
                    owner,
                    ..Launch::default()
                },
            );
        }
        // A shell must not pass for cold because a program that it started is.
        let mut is_innermost = true;
        for id in self
            .runs
            .of(event.pid)
            .rev()
            .filter(|_| !event.path.is_empty())
        {
            let Some(run) = self.runs.get_mut(id) else {
                continue;
            };
            let (known, launch) = (run.state.files.len(), &mut run.state);
            let is_miss = has_waited && std::mem::take(&mut is_innermost);
            if known < MAX_SEEN_FILES {
                let had_waited = launch.files.entry(event.path.fingerprint()).or_default();
                if is_miss && !std::mem::replace(had_waited, true) {
                    launch.misses += 1;
                    launch.missed_s += engine.wait_s(event);
                    launch.missed_ns = event.time_ns.saturating_add_unsigned(event.latency_ns);
                }
            }
            let is_signal = is_miss && engine.is_resting();
            if is_signal {
                (launch.signals, launch.signaller) = (launch.signals + 1, event.pid);
            }
            launch.gain_s += gain_s;
            if launch.files.len() > known || is_signal {
                run.active_ns = event.time_ns;
            }
        }
    }

    /// Shares the processor time of watching among the runs that have asked for it.
    pub fn charge(&mut self, seconds: f64, is_recorded: bool) {
        let count = self
            .runs
            .values()
            .filter(|it| it.state.need > Need::None)
            .count();
        for run in self
            .runs
            .values_mut()
            .filter(|it| it.state.need > Need::None)
        {
            let launch = &mut run.state;
            launch.cost_s += if launch.is_free {
                0.0
            } else {
                seconds / count as f64
            };
            // What has paid for being watched has paid for being learned.
            let is_liable = launch.unknown.is_none() && launch.gain_s <= launch.cost_s;
            let payer = is_liable.then_some(launch.owner);
            if is_recorded && std::mem::take(&mut self.is_trained) {
                self.recorded.clear();
            }
            if is_recorded && self.recorded.len() < MAX_PAYERS && !self.recorded.contains(&payer) {
                self.recorded.push(payer);
            }
        }
    }

    /// Shares the processor time of training among those that were recorded for it.
    pub fn charge_learning<H>(&mut self, engine: &mut Engine<H>, seconds: f64, now_ns: i64) {
        self.is_trained = true;
        if !self.recorded.contains(&None) {
            let share = Yield::new(seconds / self.recorded.len() as f64, 0.0);
            (self.recorded.iter().flatten()).for_each(|&it| engine.settle_watch(it, share, now_ns));
        }
    }

    /// Ends what is over. Returns the unknown launches that were mostly over by `attached_ns`.
    pub fn end<H>(
        &mut self,
        engine: &mut Engine<H>,
        attached_ns: i64,
        now_ns: i64,
    ) -> Vec<ExecKeys> {
        self.runs.expire(now_ns);
        let mut missed = Vec::new();
        while let Some((_, run)) = self.runs.next_ended() {
            let (launch, unseen) = (&run.state, since(run.began_ns, attached_ns));
            let is_missed = since(run.began_ns, run.active_ns) < unseen * MISSED_LAUNCH_FACTOR;
            missed.extend(launch.unknown.filter(|_| is_missed));
            engine.settle_watch(
                launch.owner,
                Yield::new(launch.cost_s, launch.gain_s.max(0.0)),
                now_ns,
            );
        }
        missed
    }

    /// Decides what each run needs, and returns the most. Silences those that only wake the agent.
    pub fn review<H>(
        &mut self,
        engine: &Engine<H>,
        is_resting: bool,
        now_ns: i64,
        controls: &mut Vec<Control>,
    ) -> Need {
        let ended = self.silenced.extract_if(|_, until_ns| *until_ns <= now_ns);
        controls.extend(ended.map(|(pid, _)| Control::SilenceMisses(pid, false)));
        self.needed_until_ns = 0;
        for run in self.runs.values_mut() {
            let (missing_s, unchecked_s) = engine.missing_and_unchecked_s(run.pid);
            run.state.is_free &= now_ns < after(run.active_ns, CACHED_QUIET);
            run.state.found_s = run.state.found_s.max(missing_s);
            let (need, until_ns) = need(run, unchecked_s, engine, now_ns);
            run.state.need = if until_ns > now_ns { need } else { Need::None };
            if run.state.need > Need::None {
                self.needed_until_ns = self.needed_until_ns.max(until_ns);
                run.state.signals = 0;
            }
        }
        let flooding =
            (self.runs.values_mut()).filter(|it| is_resting && it.state.signals >= MAX_SIGNALS);
        for run in flooding {
            run.state.signals = 0;
            self.silenced
                .insert(run.state.signaller, after(now_ns, SILENCE));
            controls.push(Control::SilenceMisses(run.state.signaller, true));
        }
        self.runs
            .values()
            .map(|it| it.state.need)
            .max()
            .unwrap_or_default()
    }

    /// Until when the probe is needed, if nothing more happens.
    pub fn needed_until_ns(&self) -> i64 {
        self.needed_until_ns
    }
}

/// What a run needs, and until when. Following and learning it would cost about `unchecked_s`.
fn need<H>(run: &Run<Launch>, unchecked_s: f64, engine: &Engine<H>, now_ns: i64) -> (Need, i64) {
    let launch = &run.state;
    let worth_s = launch.missed_s.max(launch.found_s);
    let is_cold = launch.misses >= COLD_MISSES || launch.found_s >= TOLERANCE_S;
    if launch.is_free {
        return (
            Need::Recording,
            run.ends_ns().min(after(run.active_ns, CACHED_QUIET)),
        );
    }
    let most_s = if run.start == Start::Burst {
        MAX_BURST_WORTH_S
    } else {
        f64::MAX
    };
    // It begins only with something to spare, or it would end at once.
    let spare_s = if launch.need == Need::None {
        TOLERANCE_S.max(unchecked_s)
    } else {
        0.0
    };
    let left_s = worth_s.min(most_s) + launch.gain_s.max(0.0) - launch.cost_s - spare_s;
    match () {
        () if left_s < 0.0 || left_s < engine.watch_debt_s(launch.owner, now_ns) => (Need::None, 0),
        () if is_cold => (Need::Recording, run.ends_ns()),
        () => (Need::Checking, after(launch.missed_ns, STRAY_WAIT)),
    }
}
