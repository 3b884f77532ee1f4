//! The triggers that are being acted on, and how each turns out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use engine::Name;
use engine::event::Comm;
use engine::planner::{Cause, RunId};
use engine::table::Table;

use crate::lane::{Chill, Origin};

/// How long guesses stand that no episode's end settles.
const RULE_LIFE: Duration = Duration::from_secs(5);
const EARLY_LIFE: Duration = Duration::from_secs(20 * 60);

pub type Key = (RunId, Cause);

#[derive(Debug)]
pub struct Stake {
    /// For the jobs still to come.
    pub origin: Arc<Origin>,
    pub trigger: Name,
    pub program: Comm,
    /// The planner has put it on hold.
    pub held: bool,
    /// Nothing is fetched for it.
    pub ignored: bool,
    pub fetched_bytes: u64,
    pub used_bytes: u64,
    /// The files that the ledger has entries of its for.
    pub files: Vec<Name>,
    expires: Option<Instant>,
}

impl Stake {
    pub fn new(table: &Table, (run, cause): Key, at: Instant) -> Self {
        let path = |file| table.file(file).path.clone();
        let trigger = match cause {
            Cause::Episode(number) | Cause::Follower(number) => {
                path(table.episodes[number as usize].triggers[0])
            }
            Cause::Rule(number) => table.rules[number as usize]
                .context
                .last()
                .map_or_else(Name::default, |&last| path(last)),
            Cause::Startup => Name::from("(startup)"),
        };
        let life = match cause {
            Cause::Episode(_) => None,
            Cause::Rule(_) => Some(RULE_LIFE),
            Cause::Follower(_) | Cause::Startup => Some(EARLY_LIFE),
        };
        Self {
            origin: Arc::new(Origin::new(run, cause, at)),
            program: Comm::new(
                trigger
                    .as_bytes()
                    .rsplit(|&byte| byte == b'/')
                    .next()
                    .unwrap_or_default(),
            ),
            trigger,
            held: false,
            ignored: false,
            fetched_bytes: 0,
            used_bytes: 0,
            files: Vec::new(),
            expires: life.map(|life| at + life),
        }
    }

    /// The origin for a new job. A run goes on after a cancellation, with a fresh one.
    pub fn live_origin(&mut self) -> Arc<Origin> {
        if self.origin.is_cancelled() {
            let Origin {
                run,
                cause,
                triggered,
                ..
            } = *self.origin;
            self.origin = Arc::new(Origin::new(run, cause, triggered));
            self.origin.set_held(self.held);
            self.origin.feel(Chill::Data);
        }
        Arc::clone(&self.origin)
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

pub type Stakes = BTreeMap<Key, Stake>;

/// The keys of one run's stakes.
pub fn of_run(run: RunId) -> std::ops::RangeInclusive<Key> {
    (run, Cause::Episode(0))..=(run, Cause::Startup)
}
