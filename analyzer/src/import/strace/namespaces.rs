//! Which task did a fork make, when it returned an id of another PID namespace?
//!
//! `--decode-pids=pidns` says so. Without it the order tells: a new task takes the next id in its
//! own namespace and in strace's at once, so both rise together.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::{HashMap, HashSet};

use super::call::Spawn;
use super::merge::LogFile;
use super::pids::Seen;
use crate::import::text::Clock;

/// How many of the forks that are under way are weighed for one new task.
const CANDIDATES: usize = 64;

/// Gives each spawn its child's pid as strace knows it.
pub(super) fn translate(log_files: &mut [LogFile]) {
    let mut sessions: BTreeMap<usize, Vec<&mut LogFile>> = BTreeMap::new();
    for log_file in log_files {
        sessions.entry(log_file.session).or_default().push(log_file);
    }
    for files in sessions.into_values() {
        Session::of(files).translate();
    }
}

/// A fork in another namespace whose child is not known yet. The earliest sorts first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Pending {
    time: i64,
    inner_id: u32,
    /// Named by the first task that was seen in it.
    namespace: u32,
    spawn: usize,
}

/// One run of strace.
#[derive(Default)]
struct Session<'a> {
    tasks: HashMap<u32, Seen>,
    spawns: Vec<&'a mut Spawn>,
    by_parent: HashMap<u32, Vec<usize>>,
    /// Whether the times of its files can be compared.
    is_timed: bool,
    /// The tasks whose parent is known.
    claimed: HashSet<u32>,
    pending: BTreeSet<Pending>,
}

impl<'a> Session<'a> {
    fn of(files: Vec<&'a mut LogFile>) -> Self {
        let mut session = Self {
            is_timed: files.len() == 1 || files.iter().all(|it| it.log.clock == Clock::Epoch),
            ..Self::default()
        };
        for LogFile { log, pid, .. } in files {
            let first = Seen {
                first_time: log.first_time,
                own_id: log.root,
            };
            session.tasks.insert(*pid, first);
            session.tasks.extend(log.tasks.drain());
            for spawn in &mut log.spawns {
                let own = session.by_parent.entry(spawn.parent.unwrap_or(*pid));
                own.or_default().push(session.spawns.len());
                session.spawns.push(spawn);
            }
        }
        session
    }

    fn translate(mut self) {
        // Without `-f`, no child is ever seen.
        if self.tasks.len() < 2 {
            return;
        }
        let mut pids: Vec<u32> = self.tasks.keys().copied().collect();
        let age = |pid: &&u32| (self.time(self.tasks[*pid].first_time), **pid);
        let oldest = pids.iter().min_by_key(age).copied().unwrap_or(0);
        // Pids start again from the bottom when they run out.
        pids.sort_unstable_by_key(|pid| pid.wrapping_sub(oldest));
        for pid in pids {
            let namespace = self.find_parent(pid);
            self.take_spawns_of(pid, namespace);
        }
        for unseen in self.pending {
            self.spawns[unseen.spawn].child = None;
        }
    }

    fn time(&self, time: i64) -> i64 {
        if self.is_timed { time } else { 0 }
    }

    /// Gives `pid` to the fork that must have made it, if any, and returns its namespace.
    fn find_parent(&mut self, pid: u32) -> Option<u32> {
        let seen = Some(self.tasks[&pid]).filter(|_| !self.claimed.contains(&pid))?;
        let begun = |fork: &&Pending| fork.time <= self.time(seen.first_time);
        let candidates = || self.pending.iter().take(CANDIDATES).take_while(begun);
        let earliest = candidates().next()?;
        let fork = *candidates().min_by_key(|fork| {
            (
                Some(fork.inner_id) != seen.own_id,
                fork.namespace != earliest.namespace,
                fork.inner_id,
            )
        })?;
        self.pending.remove(&fork);
        let spawn = &mut self.spawns[fork.spawn];
        spawn.child = Some(pid);
        Some(match spawn.makes_namespace {
            true => pid,
            false => fork.namespace,
        })
    }

    fn take_spawns_of(&mut self, parent: u32, namespace: Option<u32>) {
        let own = self.by_parent.remove(&parent).unwrap_or_default();
        // In strace's namespace a child's id is above its parent's, or at least is seen.
        let is_foreign = |&at: &usize| {
            (self.spawns[at].child).is_some_and(|id| id < parent && !self.tasks.contains_key(&id))
        };
        let namespace = namespace.or(own.iter().any(is_foreign).then_some(parent));
        for at in own {
            let spawn = *self.spawns[at];
            let Some(id) = spawn.child else { continue };
            match namespace.filter(|_| !spawn.is_translated) {
                None => self.claimed.insert(id),
                Some(namespace) => self.pending.insert(Pending {
                    time: self.time(spawn.time),
                    inner_id: id,
                    namespace,
                    spawn: at,
                }),
            };
        }
    }
}
