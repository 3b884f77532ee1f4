//! Whose line is it? On a terminal, strace writes `[pid N]` only while it follows several tasks.

use foldhash::HashSet;

#[derive(Debug, Default)]
pub(super) struct Pids {
    root: Option<u32>,
    /// In order of first appearance.
    seen: Vec<u32>,
    alive: HashSet<u32>,
    /// Known to have been made during the trace.
    children: HashSet<u32>,
    tells_of_ends: bool,
}

impl Pids {
    /// The task of a line; None stands for the first process.
    pub fn caller(&mut self, given: Option<u32>) -> Option<u32> {
        if let Some(pid) = given {
            if self.alive.insert(pid) {
                self.seen.push(pid);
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

    pub fn any(&self) -> bool {
        !self.seen.is_empty()
    }

    /// Failing better evidence, the first process is the one that nobody made.
    pub fn root(&self) -> Option<u32> {
        let unspawned = self.seen.iter().find(|pid| !self.children.contains(pid));
        self.root
            .or(unspawned.copied().filter(|_| !self.children.is_empty()))
    }
}
