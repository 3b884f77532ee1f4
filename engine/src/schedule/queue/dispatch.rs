//! Which command a queue gives out next, given what is in flight.

use super::state::{OpenTask, Queue, ReadPart, ReadTask, Task};
use crate::schedule::command::{Command, Lookup, Open, Operation, Ticket};
use crate::schedule::cost::Cost;
use crate::schedule::job::{MissKind, Policy, PredictionId};
use crate::schedule::pieces::Key;
use crate::schedule::want::Want;
use crate::schedule::way::Treatment;
use crate::tuning::schedule::{
    FIRST_INODE_WINDOWS, INODE_TABLE_DEPTH, INODE_WINDOWS_PER_COMMAND, READAHEAD_PAGES,
    REQUESTS_PER_COMMAND,
};
use crate::{Name, Pages};

enum Choice {
    Close,
    Release,
    ReadBlocks(PredictionId),
    /// With room for so many windows.
    ReadInodeTables(PredictionId, u32),
    Open(PredictionId, Lookup),
    /// With room for so many requests.
    Read(usize),
}

/// The first want or piece of one stage.
#[derive(Clone, Copy)]
struct Head {
    prediction: PredictionId,
    is_early: bool,
    is_sample: bool,
    /// How many requests may be in flight for its sake.
    depth: usize,
}

impl Head {
    fn new(id: PredictionId, policy: &Policy, want: &Want, cost: &Cost) -> Self {
        let depth = match policy.hits {
            // A sample takes nothing of the device.
            _ if want.is_trigger || want.is_sample => cost.sure_depth(),
            Some(hits) => cost.episode_depth(hits, policy.is_verified),
            None => cost.depth(),
        };
        Self {
            prediction: id,
            is_early: want.rank.is_early,
            is_sample: want.is_sample,
            depth: depth.min(policy.depth),
        }
    }
}

impl<H> Queue<H> {
    pub fn has_command(&mut self, now_ns: i64) -> bool {
        self.choose(now_ns).is_some()
    }

    pub fn next_command(&mut self, now_ns: i64) -> Option<Command<H>> {
        loop {
            let choice = self.choose(now_ns)?;
            if let Some(command) = self.begin(choice, now_ns) {
                return Some(command);
            }
        }
    }

    /// Gives nothing for a want that is skipped.
    fn begin(&mut self, choice: Choice, now_ns: i64) -> Option<Command<H>> {
        let (operation, task) = match choice {
            Choice::Close => (
                Operation::Close(std::mem::take(&mut self.to_close)),
                Task::Close,
            ),
            Choice::Release => {
                let parts = std::mem::take(&mut self.to_release);
                (Operation::Release(parts), Task::Release)
            }
            Choice::ReadBlocks(id) => {
                let read = self.begin_blocks(id)?;
                let task = Task::ReadBlocks(id, read.layer);
                (Operation::ReadBlocks(read), task)
            }
            Choice::ReadInodeTables(id, most_windows) => {
                let operation = Operation::ReadInodeTables {
                    inodes: std::mem::take(&mut self.backlogs.get_mut(&id)?.inodes),
                    most_windows,
                    largest: self.estimator.device.largest,
                };
                (operation, Task::ReadInodeTables(id))
            }
            Choice::Open(id, lookup) => self.begin_open(id, lookup, now_ns)?,
            Choice::Read(room) => self.begin_read(room, None),
        };
        Some(self.issue(operation, task, now_ns))
    }

    /// More of the file `path`, for the worker that has it open: another would ask a server again.
    /// The worker's place among those in flight passes on to this command.
    pub fn next_read_of(&mut self, path: &Name, now_ns: i64) -> Option<Command<H>> {
        self.cost().has_server.then_some(())?;
        let piece = self.pieces.get(self.pieces.first_of(path)?)?;
        let is_small = piece.part.pages.len() < READAHEAD_PAGES;
        (is_small || self.in_flight().bytes < self.cost().flight_bytes()).then_some(())?;
        let (operation, task) = self.begin_read(1, Some(path.clone()));
        Some(self.issue(operation, task, now_ns))
    }

    fn issue(&mut self, operation: Operation<H>, task: Task, now_ns: i64) -> Command<H> {
        self.serial += 1;
        let ticket = Ticket(self.serial);
        self.tasks.insert(ticket, task);
        self.moved_ns = now_ns;
        Command { ticket, operation }
    }

    /// Catches up with the policies, the budget and the time.
    pub fn update(&mut self, now_ns: i64) {
        for until in &mut self.yields_until_ns {
            until.take_if(|it| *it <= now_ns);
        }
        for job in self.jobs.values_mut() {
            job.findings.paused_until_ns.take_if(|it| *it <= now_ns);
        }
        self.neighbour.take_if(|(_, until)| *until <= now_ns);
        let cost = self.cost();
        // On a quick device the processor is the limit, and opening each file twice would cost more.
        let allows_inodes = self.estimator.device.has_volume && !cost.is_quick();
        self.backlogs.retain(|id, backlog| {
            let Some(job) = self.jobs.get(id) else {
                return false;
            };
            backlog.update(job.miss(), allows_inodes);
            (backlog.refused)
                .take_if(|bytes| job.admits((*bytes).min(Pages::new(0, cost.largest).bytes())));
            backlog.len() > 0
        });
    }

    fn choose(&mut self, now_ns: i64) -> Option<Choice> {
        self.update(now_ns);
        if !self.to_close.is_empty() {
            return Some(Choice::Close);
        }
        if !self.to_release.is_empty() {
            return Some(Choice::Release);
        }
        if let Some(id) = self.next_blocks() {
            return Some(Choice::ReadBlocks(id));
        }
        // Workers hardly wait for a quick device, and many would only keep the program from running.
        let (cost, flight) = (self.cost(), self.in_flight());
        if cost.is_quick() && self.tasks.len() >= 2 * self.processors + 2 {
            return None;
        }
        let piece = self.next_piece().map(|(_, head)| head);
        let [by_inode, by_path] = [Lookup::Inode, Lookup::Path].map(|it| self.head(it));
        let is_urgent = [by_inode, by_path, piece]
            .iter()
            .flatten()
            .any(|it| !it.is_early);
        let is_idle = flight.by_path + flight.by_inode + flight.requests == 0;
        let most = self.neighbour.map_or(usize::MAX, |_| cost.shared_depth());
        let limited = |head: Head| Head {
            depth: head.depth.min(most),
            ..head
        };
        let room = |head: Option<Head>, own: usize| match head.map(limited) {
            Some(head) if head.is_early && is_urgent => 0,
            // The most cautious limit holds for all stages together.
            Some(Head { depth: 1, .. }) => usize::from(is_idle),
            Some(head) => head.depth.saturating_sub(own),
            None => 0,
        };
        // Inodes are read a table at a time, so one open by inode keeps up with the device.
        if flight.by_inode == 0 && room(by_inode, 0) > 0 {
            return self.prepare_open(by_inode?, Lookup::Inode);
        }
        // Pages that are about to be released would pass for cached.
        // A server works on opens as it does on reads.
        let beside = flight.requests.min(self.tasks.len()) * usize::from(cost.has_server);
        let may_open = room(by_path, flight.by_path + beside) > 0 && !flight.is_releasing;
        let reads = match flight.bytes < cost.flight_bytes() {
            true => room(piece, flight.requests),
            false => 0,
        };
        // Opening runs ahead while the device is busy, since it finds the pieces' neighbours.
        if may_open && (reads == 0 || flight.by_path == 0 && flight.requests > 0) {
            return self.prepare_open(by_path?, Lookup::Path);
        }
        // A compressed file system keeps the worker waiting in each request that it starts.
        let most = if cost.is_compressed() {
            1
        } else {
            REQUESTS_PER_COMMAND
        };
        (reads > 0).then_some(Choice::Read(reads.min(most)))
    }

    /// The want that is needed soonest of those that are opened in this way, if there is room.
    fn head(&self, lookup: Lookup) -> Option<Head> {
        let firsts = self.runnable().filter_map(|(id, it, backlog)| {
            let first = match lookup {
                Lookup::Inode => backlog.by_inode.first(),
                _ => backlog.by_path.first(),
            };
            Some((id, it, first?))
        });
        let (id, job, want) = firsts.min_by_key(|(.., want)| want.rank)?;
        // Opening a want shapes its requests, and hints fill gaps as wide as the cost says.
        let awaits_cost = self.shaper.is_for_hints
            && !self.estimator.has_timed_reads()
            && self.tasks.values().any(|task| match task {
                Task::Open(open) => open.want.file.path == want.file.path,
                other => matches!(other, Task::Read(_)),
            });
        let waits = awaits_cost || self.awaits_trials();
        (!want.reads() || self.pieces.has_room_for(want.rank) && !waits)
            .then(|| Head::new(id, &job.policy, want, &self.cost()))
    }

    fn next_piece(&mut self) -> Option<(Key, Head)> {
        let (cost, backlogs) = (self.cost(), &self.backlogs);
        let (key, piece) = self.pieces.next(|id, folder| {
            (backlogs.get(&id)).is_some_and(|it| it.refused.is_none() && it.has_reads_in(folder))
        })?;
        let id = piece.prediction;
        Some((
            key,
            Head::new(id, &self.jobs.get(&id)?.policy, &piece.want, &cost),
        ))
    }

    /// Look-ups would fetch inodes in many small requests, so their tables are read first.
    fn prepare_open(&self, head: Head, lookup: Lookup) -> Option<Choice> {
        let (id, job) = (head.prediction, self.jobs.get(&head.prediction)?);
        let allowed = (job.policy.hits).map_or(u32::MAX, |hits| FIRST_INODE_WINDOWS << hits);
        let windows = (allowed.saturating_sub(job.findings.inode_windows))
            .min(job.policy.depth.try_into().unwrap_or(u32::MAX));
        let reads_tables = windows > 0
            && job.miss() == MissKind::Metadata
            && !head.is_sample
            && head.depth >= INODE_TABLE_DEPTH
            && self.estimator.device.has_volume
            && self.estimator.is_calibrated()
            && !self.backlogs.get(&id)?.inodes.is_empty();
        Some(match reads_tables {
            true => Choice::ReadInodeTables(id, windows.min(INODE_WINDOWS_PER_COMMAND)),
            false => Choice::Open(id, lookup),
        })
    }

    fn begin_open(
        &mut self,
        id: PredictionId,
        mut lookup: Lookup,
        now_ns: i64,
    ) -> Option<(Operation<H>, Task)> {
        let (cost, flight) = (self.cost(), self.in_flight());
        let backlog = self.backlogs.get_mut(&id)?;
        let mut want = match lookup {
            Lookup::Inode => backlog.by_inode.take(false),
            _ => backlog.by_path.take(flight.by_path > 0),
        }?;
        if want.reads() {
            backlog.gather(&mut want, cost.merge_window(), cost.reach());
            // That a name is not cached proves little, unless it is a learned file's: look-ups
            // that fail are the first thing that the kernel forgets.
            if self.jobs.get(&id)?.miss() < MissKind::Metadata {
                lookup = Lookup::Cached;
            }
        }
        if want.is_sample {
            lookup = Lookup::Cached;
        }
        let treatment = self.treat(id, &want, now_ns);
        match treatment {
            Treatment::Skip => return None,
            Treatment::LookUp => want.ranges.clear(),
            Treatment::Fetch | Treatment::Trial | Treatment::Name => {}
        }
        let is_trial = treatment == Treatment::Trial
            || treatment == Treatment::Name && !self.estimator.ways.knows_of_absence();
        let open = Open {
            file: want.file.clone(),
            view: want.view,
            lookup,
            list: want.list && !want.is_sample,
            inquiry: want.inquiry,
            pages: want.pages(),
            // A quick device gains less from joined requests than finding the neighbours costs.
            // Compressed pages have no position.
            with_extents: !cost.is_quick()
                && !cost.is_compressed()
                && !want.is_sample
                && !cost.has_server,
            is_trial,
        };
        let task = OpenTask {
            prediction: id,
            want,
            lookup,
            was_alone: flight.requests == 0,
            treatment,
            is_cancelled: false,
        };
        Some((Operation::Open(open), Task::Open(task)))
    }

    /// On a server it is for one `file`, and takes more than `room` of that while the bytes allow.
    fn begin_read(&mut self, room: usize, mut file: Option<Name>) -> (Operation<H>, Task) {
        let (cost, flight) = (self.cost(), self.in_flight());
        let (mut requests, mut task) = (Vec::new(), ReadTask::default());
        while (requests.len() < room || file.is_some())
            && (requests.is_empty() || flight.bytes + task.bytes < cost.flight_bytes())
            && let Some(first) = match &file {
                Some(path) => self.pieces.first_of(path),
                None => self.next_piece().map(|(key, _)| key),
            }
        {
            let has_volume = self.estimator.device.has_volume;
            let bridge = |bytes| has_volume && self.shaper.bridge(&cost, bytes);
            let pieces = self.pieces.take_request(first, cost.largest, bridge);
            let parts = pieces.into_iter().map(|piece| {
                task.bytes += piece.part.pages.bytes();
                (task.parts).push(ReadPart {
                    prediction: piece.prediction,
                    path: piece.want.file.path,
                    due_ns: piece.want.rank.due_ns,
                    grant: Some(piece.grant),
                });
                piece.part
            });
            requests.push(parts.collect());
            let latest = task.parts.last().filter(|_| cost.has_server);
            file = latest.map(|it| it.path.clone());
        }
        (task.requests, task.behind) = (requests.len(), flight.requests);
        (Operation::Read(requests), Task::Read(task))
    }
}
