//! Which processes take part in which episodes. Training and prediction must agree on that.

use foldhash::HashMap;

use crate::event::{Event, Flags, Op};
use crate::table::Start;
use crate::time::{after, since};
use crate::tuning::plan::{
    BURST_QUIET, LAUNCH_QUIET, LONGEST_EPISODE, MAX_PROCESSES, MAX_RUNS, NESTED_EPISODES,
};

/// Names one occurrence of an episode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId(pub u64);

/// An episode under way.
#[derive(Clone, Debug)]
pub struct Run<T> {
    pub state: T,
    pub start: Start,
    /// The process that began it.
    pub pid: u32,
    pub began_ns: i64,
    /// When it last used something new. The owner of `state` keeps this up to date.
    pub active_ns: i64,
    members: u32,
}

impl<T> Run<T> {
    pub fn ends_ns(&self) -> i64 {
        let quiet = match self.start {
            Start::Launch => LAUNCH_QUIET,
            Start::Burst => BURST_QUIET,
        };
        after(self.active_ns, quiet).min(after(self.began_ns, LONGEST_EPISODE))
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Process {
    /// Outermost first. Some may have ended.
    runs: [RunId; NESTED_EPISODES],
    depth: usize,
    is_in_container: bool,
    /// When it last opened something.
    opened_ns: Option<i64>,
    seen_ns: i64,
}

impl Process {
    fn runs(self) -> impl DoubleEndedIterator<Item = RunId> {
        self.runs.into_iter().take(self.depth)
    }

    fn set_runs(&mut self, runs: &[RunId]) {
        self.runs[..runs.len()].copy_from_slice(runs);
        self.depth = runs.len();
    }
}

/// The episodes under way on one host, each with a `T` of the caller's.
#[derive(Clone, Debug)]
pub struct Runs<T> {
    processes: HashMap<u32, Process>,
    runs: HashMap<RunId, Box<Run<T>>>,
    ended: Vec<(RunId, Box<Run<T>>)>,
    last_id: u64,
    /// No run ends by itself before this.
    deadline_ns: Option<i64>,
    lasts_until_exit: bool,
}

impl<T> Default for Runs<T> {
    fn default() -> Self {
        Self {
            processes: HashMap::default(),
            runs: HashMap::default(),
            ended: Vec::new(),
            last_id: 0,
            deadline_ns: None,
            lasts_until_exit: false,
        }
    }
}

impl<T> Runs<T> {
    /// Runs that last as long as their processes. The outermost also keeps all its descendants.
    pub fn until_exit() -> Self {
        Self {
            lasts_until_exit: true,
            ..Self::default()
        }
    }

    /// Follows forks and exits. Returns whether `event` could begin a burst.
    pub fn note(&mut self, event: &Event) -> bool {
        if event.pid == 0 {
            return false;
        }
        // A fork of a known pid means that the number has been reused.
        if matches!(event.op, Op::Fork | Op::Exit) {
            self.remove(event.pid);
        }
        if event.op == Op::Exit {
            return false;
        }
        if event.op == Op::Exec && event.errno == 0 {
            self.leave_burst(event);
        }
        let process = match self.processes.get_mut(&event.pid) {
            Some(process) => process,
            None => self.adopt(event),
        };
        process.seen_ns = event.time_ns;
        let is_in_container = event.flags.contains(Flags::CONTAINER);
        if is_in_container != process.is_in_container && !event.path.is_empty() {
            // The runtime that starts a container starts all the others too, and predicts nothing.
            let left = process.runs();
            (process.is_in_container, process.depth) = (is_in_container, 0);
            left.for_each(|id| self.leave(id));
            return self.note(event);
        }
        if !event.is_reference() || !crate::filter::keeps(event) {
            return false;
        }
        let before = process.opened_ns.replace(event.time_ns);
        let was_quiet = before.is_none_or(|then| since(then, event.time_ns) >= BURST_QUIET);
        let mut runs = process.runs();
        event.op == Op::Open && was_quiet && !runs.any(|id| self.runs.contains_key(&id))
    }

    /// Starts a run with the process of `event`, which [`Self::note`] has seen, as its member.
    pub fn begin(&mut self, event: &Event, start: Start, state: T) -> RunId {
        if self.runs.len() >= MAX_RUNS {
            let idlest = self
                .runs
                .iter()
                .min_by_key(|&(&id, run)| (run.active_ns, id));
            let idlest = idlest.map(|(&id, _)| id);
            idlest.into_iter().for_each(|id| self.end(id));
        }
        self.last_id += 1;
        let id = RunId(self.last_id);
        let mut chain: Vec<RunId> = self
            .of(event.pid)
            .filter(|id| self.runs.contains_key(id))
            .collect();
        if chain.len() == NESTED_EPISODES {
            self.leave(chain.remove(usize::from(self.lasts_until_exit)));
        }
        chain.push(id);
        self.processes
            .entry(event.pid)
            .or_default()
            .set_runs(&chain);
        let (pid, began_ns) = (event.pid, event.time_ns);
        let run = Run {
            state,
            start,
            pid,
            began_ns,
            active_ns: began_ns,
            members: 1,
        };
        self.deadline_ns = self.deadline_ns.into_iter().chain([run.ends_ns()]).min();
        self.runs.insert(id, Box::new(run));
        id
    }

    /// The runs that `pid` takes part in, outermost first. Some may have ended.
    pub fn of(&self, pid: u32) -> impl DoubleEndedIterator<Item = RunId> + use<T> {
        self.processes.get(&pid).copied().unwrap_or_default().runs()
    }

    /// Those of them that are under way.
    pub fn live(&self, pid: u32) -> impl DoubleEndedIterator<Item = &Run<T>> {
        self.of(pid).filter_map(|id| self.get(id))
    }

    /// Any process that takes part in `id`.
    pub fn member(&self, id: RunId) -> Option<u32> {
        let all = self.processes.iter();
        let members = all.filter(|(_, it)| it.runs().any(|run| run == id));
        members.map(|(&pid, _)| pid).min()
    }

    pub fn values(&self) -> impl Iterator<Item = &Run<T>> {
        self.runs.values().map(Box::as_ref)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut Run<T>> {
        self.runs.values_mut().map(Box::as_mut)
    }

    pub fn get(&self, id: RunId) -> Option<&Run<T>> {
        self.runs.get(&id).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, id: RunId) -> Option<&mut Run<T>> {
        self.runs.get_mut(&id).map(Box::as_mut)
    }

    /// Ends the runs that have been quiet, or have gone on, for too long.
    pub fn expire(&mut self, now_ns: i64) {
        if !self.lasts_until_exit && self.deadline_ns.is_some_and(|it| it <= now_ns) {
            self.end_where(|run| run.ends_ns() <= now_ns);
        }
    }

    /// Ends every run and forgets every process.
    pub fn end_all(&mut self) {
        self.end_where(|_| true);
        self.processes.clear();
    }

    /// Hands over a run that has ended; of those that ended together, the innermost first.
    pub fn next_ended(&mut self) -> Option<(RunId, Box<Run<T>>)> {
        self.ended.pop()
    }

    /// When [`Self::expire`] may next have something to do; nothing if no run is under way.
    pub fn deadline_ns(&self) -> Option<i64> {
        self.deadline_ns.filter(|_| !self.runs.is_empty())
    }

    /// A process that is seen for the first time joins its parent's runs.
    fn adopt(&mut self, event: &Event) -> &mut Process {
        if self.processes.len() >= MAX_PROCESSES {
            self.forget_idle_half();
        }
        let mut process = self.processes.get(&event.ppid).copied().unwrap_or_default();
        // The first thing that the child of a shell or a daemon opens is no sign of anything.
        process.opened_ns = process.opened_ns.map(|_| event.time_ns);
        for id in process.runs() {
            self.runs.entry(id).and_modify(|run| run.members += 1);
        }
        self.processes.entry(event.pid).or_insert(process)
    }

    /// What a process read before it became another program says nothing of that one.
    fn leave_burst(&mut self, exec: &Event) {
        let known = self.processes.get(&exec.pid).copied();
        let process = known.unwrap_or_else(|| *self.adopt(exec));
        let is_burst = |&id: &RunId| self.get(id).is_some_and(|it| it.start == Start::Burst);
        if let Some(burst) = process.runs().find(is_burst) {
            let kept: Vec<RunId> = process.runs().filter(|&id| id != burst).collect();
            (self.processes.entry(exec.pid)).and_modify(|it| it.set_runs(&kept));
            self.leave(burst);
        }
    }

    fn forget_idle_half(&mut self) {
        let mut by_age: Vec<(i64, u32)> = (self.processes.iter())
            .map(|(&pid, process)| (process.seen_ns, pid))
            .collect();
        by_age.sort_unstable();
        by_age[..MAX_PROCESSES / 2]
            .iter()
            .for_each(|&(_, pid)| self.remove(pid));
    }

    fn remove(&mut self, pid: u32) {
        if let Some(process) = self.processes.remove(&pid) {
            process.runs().for_each(|id| self.leave(id));
        }
    }

    fn leave(&mut self, id: RunId) {
        if let Some(run) = self.runs.get_mut(&id) {
            run.members -= 1;
            if run.members == 0 {
                self.end(id);
            }
        }
    }

    fn end(&mut self, id: RunId) {
        self.ended.extend(self.runs.remove_entry(&id));
    }

    fn end_where(&mut self, is_over: impl Fn(&Run<T>) -> bool) {
        self.ended
            .extend(self.runs.extract_if(|_, run| is_over(run)));
        self.ended
            .sort_by_key(|(id, run)| (std::cmp::Reverse(run.active_ns), *id));
        self.deadline_ns = self.runs.values().map(|run| run.ends_ns()).min();
    }
}
