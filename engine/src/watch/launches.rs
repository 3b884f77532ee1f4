//! The launches and bursts under way, and whether watching them can pay.

use foldhash::{HashMap, HashSet};

use super::control::Control;
use crate::event::{Event, ExecKeys, Flags, Op};
use crate::runs::Runs;
use crate::table::Start;
use crate::time::{after, since};
use crate::token_bucket::TokenBucket;
use crate::tuning::learn::MAX_TRACKED_PROCESSES;
use crate::tuning::watch::{
    CACHED_QUIET, COLD_MISSES, MAX_SEEN_FILES, MISSED_LAUNCH_FACTOR, PROCESS_WATCH_S,
    PROCESS_WATCH_SHARE, STRAY_WAIT,
};

#[derive(Debug, Default)]
struct Launch {
    /// Only if it is watched though it may be cached.
    unknown: Option<ExecKeys>,
    /// The files that it has used, by fingerprint, and whether it has waited for each.
    files: HashMap<u64, bool>,
    misses: u32,
    /// Up to here a burst's process has been charged for it.
    charged_ns: i64,
}

#[derive(Debug, Default)]
pub struct Launches {
    runs: Runs<Launch>,
    /// The seconds for which each process may still be watched, outside its launch.
    allowances: HashMap<u32, TokenBucket>,
    silenced: HashSet<u32>,
    /// When the latest miss was that may be a stray.
    stray_ns: Option<i64>,
}

impl Launches {
    /// Takes any event. `is_unknown` is for an exec.
    pub fn observe(&mut self, event: &Event, is_unknown: bool) {
        let event = &*event.as_learned();
        self.runs.note(event);
        if event.op == Op::Exit {
            self.allowances.remove(&event.pid);
        }
        let has_waited = event.flags.contains(Flags::WAITED) && crate::filter::keeps(event);
        if event.op == Op::Exec && event.errno == 0 {
            let launch = Launch {
                unknown: is_unknown.then_some(event.keys),
                ..Launch::default()
            };
            self.runs.begin(event, Start::Launch, launch);
        } else if has_waited && self.runs.live(event.pid).next().is_none() {
            if self.silenced.contains(&event.pid) {
                return;
            }
            let burst = Launch {
                charged_ns: event.time_ns,
                ..Launch::default()
            };
            self.runs.begin(event, Start::Burst, burst);
        }
        // A shell must not pass for cold because a program that it started is.
        let mut is_innermost = true;
        let has_waited = has_waited && !self.silenced.contains(&event.pid);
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
            if known < MAX_SEEN_FILES {
                let had_waited = launch.files.entry(event.path.fingerprint()).or_default();
                if has_waited && is_innermost && !std::mem::replace(had_waited, true) {
                    launch.misses += 1;
                    self.stray_ns = Some(event.time_ns.saturating_add_unsigned(event.latency_ns));
                }
            }
            if launch.files.len() > known {
                run.active_ns = event.time_ns;
            }
            is_innermost = false;
        }
    }

    /// Ends what is over. Returns the unknown launches that were mostly over by `attached_ns`.
    pub fn end(&mut self, attached_ns: i64, now_ns: i64) -> Vec<ExecKeys> {
        self.runs.expire(now_ns);
        let ended = std::iter::from_fn(|| self.runs.next_ended());
        let missed = ended.filter(|(_, run)| {
            let unseen = since(run.began_ns, attached_ns);
            since(run.began_ns, run.active_ns) < unseen * MISSED_LAUNCH_FACTOR
        });
        missed.filter_map(|(_, run)| run.state.unknown).collect()
    }

    /// Charges the processes of bursts for the time that they are watched, unless prefetching
    /// `has_paid` meanwhile, and silences those that have had their share.
    pub fn charge(&mut self, has_paid: bool, now_ns: i64, controls: &mut Vec<Control>) {
        if self.allowances.len() >= MAX_TRACKED_PROCESSES {
            self.allowances.retain(|pid, _| self.silenced.contains(pid));
        }
        for run in self
            .runs
            .values_mut()
            .filter(|run| run.start == Start::Burst)
        {
            let until_ns = match run.state.misses >= COLD_MISSES {
                true => now_ns,
                false => now_ns.min(after(run.began_ns, STRAY_WAIT)),
            };
            let watched = since(run.state.charged_ns, until_ns);
            run.state.charged_ns = run.state.charged_ns.max(until_ns);
            let full = || TokenBucket::new(PROCESS_WATCH_S, PROCESS_WATCH_SHARE);
            let allowance = self.allowances.entry(run.pid).or_insert_with(full);
            allowance.spend(watched.as_secs_f64(), now_ns);
            if has_paid {
                *allowance = full();
            } else if allowance.tokens(now_ns) < 0.0 && self.silenced.insert(run.pid) {
                controls.push(Control::SilenceMisses(run.pid, true));
            }
        }
        self.silenced.retain(|pid| {
            let allowance = self.allowances.get(pid);
            let stays = allowance.is_some_and(|it| it.tokens(now_ns) < PROCESS_WATCH_S / 4.0);
            controls.extend((!stays).then_some(Control::SilenceMisses(*pid, false)));
            stays
        });
    }

    /// Until when the launches that are cold or unknown need watching, if any are under way.
    pub fn pay_until_ns(&self) -> Option<i64> {
        let runs = self
            .runs
            .values()
            .filter(|it| !self.silenced.contains(&it.pid));
        runs.filter_map(|run| match run.state {
            Launch {
                misses: COLD_MISSES..,
                ..
            } => Some(run.ends_ns()),
            Launch {
                unknown: Some(_), ..
            } => Some(run.ends_ns().min(after(run.active_ns, CACHED_QUIET))),
            _ => None,
        })
        .max()
    }

    /// Until when to wait for the next miss.
    pub fn stray_until_ns(&self) -> Option<i64> {
        self.stray_ns.map(|it| after(it, STRAY_WAIT))
    }
}
