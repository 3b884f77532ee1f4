//! Whose line is it? On a terminal, strace writes `[pid N]` only while it follows several tasks.

use foldhash::{HashMap, HashSet};

/// What a log shows of one task.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seen {
    pub first_time: i64,
    /// The id by which it knows itself.
    pub own_id: Option<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Pids {
    root: Option<u32>,
    /// In order of first appearance.
    seen: Vec<u32>,
    pub tasks: HashMap<u32, Seen>,
    alive: HashSet<u32>,
    /// Known to have been made during the trace.
    children: HashSet<u32>,
    tells_of_ends: bool,
}

impl Pids {
    /// The task of a line; None stands for the first process.
    pub fn caller(&mut self, given: Option<u32>, time: i64) -> Option<u32> {
        if let Some(pid) = given {
            if self.alive.insert(pid) {
                self.seen.push(pid);
                self.tasks.entry(pid).or_insert(Seen {
                    first_time: time,
                    own_id: None,
                });
            }
            return given;
        }
        // The first process may be gone, leaving a daemon behind.
        let alone = self.tells_of_ends && self.alive.len() == 1;
        alone.then(|| self.alive.iter().next().copied()).flatten()
    }

    pub fn spawned(&mut self, child: Option<u32>) {
        self.children.extend(child);
    }

    /// Before any call, that is `strace -p` naming its target.
    pub fn attached(&mut self, pid: u32, before_any_call: bool) {
        match before_any_call {
            true => self.name_root(Some(pid)),
            false => self.spawned(Some(pid)),
        }
    }

    pub fn ended(&mut self, pid: Option<u32>) {
        self.tells_of_ends = true;
        if let Some(pid) = pid {
            self.alive.remove(&pid);
        }
    }

    pub fn name_root(&mut self, pid: Option<u32>) {
        self.root = self.root.or(pid);
    }

    /// Takes note that the task `tid` has asked for its own id.
    pub fn identified(&mut self, tid: Option<u32>, own_id: Option<u32>) {
        match tid.and_then(|tid| self.tasks.get_mut(&tid)) {
            Some(task) => task.own_id = task.own_id.or(own_id),
            None => self.name_root(own_id),
        }
    }

    /// Failing better evidence, the first process is the one that nobody made.
    pub fn root(&self) -> Option<u32> {
        let unspawned = self.seen.iter().find(|pid| !self.children.contains(pid));
        self.root
            .or(unspawned.copied().filter(|_| !self.children.is_empty()))
    }
}
