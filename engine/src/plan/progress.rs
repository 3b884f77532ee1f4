//! How far an episode under way has got: what to ask for next, and whether to stop.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::belief::Belief;
use super::index::IndexedTable;
use super::relocation::{Binding, Bindings};
use crate::event::{Event, Flags, Op};
use crate::table::{Action, FileId, Micros, Step};
use crate::tuning::plan::{
    AHEAD_BYTES, AHEAD_TIME, FIRST_TRUST, FOREIGN_LOOKUP, FOREIGN_OPEN, MAX_HITS, MAX_RELOCATIONS,
    MAX_UNPREDICTED, PLAUSIBLE_VARIANT, REPLAN_DISTANCE, SAME_SIZE_ODDS, SURE_VARIANT, TRUST_RATE,
    TRUSTED,
};
use crate::{Name, PageSet, Pages, container};

/// What has happened to one file within a run.
#[derive(Debug, Default)]
struct FileProgress {
    /// Asked for, or used by the program.
    covered: PageSet,
    /// Asked for, and not used yet.
    unused: PageSet,
    /// Its path has been asked for, or walked by the program.
    walked: bool,
    /// Its entries or its whole content have been asked for.
    whole: bool,
    looked_up: bool,
    opened: bool,
}

#[derive(Debug)]
pub struct Progress {
    /// It stays with the table that it began with.
    pub table: Arc<IndexedTable>,
    pub episode: u32,
    /// The execve that began it has not ended yet.
    pub entering: bool,
    /// Predicted files that were opened since the start or the last hold.
    pub hits: u8,
    /// Where the episode's files lie in this run, as far as they have moved.
    pub bindings: Bindings,
    relocations: u8,
    is_withdrawn: bool,
    trigger: FileId,
    belief: Belief,
    /// The belief for which `cursors` hold.
    scanned: Belief,
    /// The next step to consider, of the likeliest variant and of the runner-up.
    cursors: [usize; 2],
    exhausted: bool,
    /// The variants that have been sampled, a bit each.
    sampled: u64,
    /// The variant that was sure enough for its own files to be asked for.
    chosen: Option<usize>,
    files: HashMap<FileId, FileProgress>,
    unpredicted: HashSet<Name>,
    ahead_bytes: u64,
    /// The latest due time among the files used.
    position: Micros,
    trust: f32,
}

impl Progress {
    pub fn new(table: &Arc<IndexedTable>, episode: u32) -> Self {
        let belief = Belief::prior(&table.episodes[episode as usize].variants);
        Self {
            table: Arc::clone(table),
            episode,
            entering: false,
            hits: 0,
            bindings: Bindings::default(),
            relocations: 0,
            is_withdrawn: false,
            trigger: table.episodes[episode as usize].triggers[0],
            scanned: belief.clone(),
            belief,
            cursors: [0; 2],
            exhausted: false,
            sampled: 0,
            chosen: None,
            files: HashMap::default(),
            unpredicted: HashSet::default(),
            ahead_bytes: 0,
            position: Micros(0),
            trust: FIRST_TRUST,
        }
    }

    pub fn is_held(&self) -> bool {
        self.trust < TRUSTED
    }

    /// Whether [`Self::ask`] could have anything to say.
    pub fn has_more(&self) -> bool {
        !self.exhausted && !self.is_held()
    }

    pub fn start_over(&mut self) {
        self.cursors = [0; 2];
        self.exhausted = false;
    }

    /// The variant that is under way, as far as can be told.
    pub fn variant(&self) -> Option<usize> {
        self.belief.likeliest(None).filter(|_| !self.is_held())
    }

    /// The samples of the variant under way, the first time that it is that.
    pub fn new_samples(&mut self) -> Option<Vec<Step>> {
        let variant = self.variant()?;
        let bit = 1 << (variant % 64);
        let is_new = self.sampled & bit == 0;
        self.sampled |= bit;
        is_new.then(|| self.table.samples(self.episode, variant))
    }

    /// Takes in an event of a member process. Returns whether it used anything for the first time.
    pub fn observe(&mut self, event: &Event) -> bool {
        self.entering &= event.op != Op::Exec;
        let Some(file) = self.identify(event) else {
            return self.observe_unpredicted(event);
        };
        let members = self.table.members(self.episode, file);
        let progress = self.files.entry(file).or_default();
        progress.walked = true;
        if let Some(pages) = event.pages() {
            let foreseen = progress.unused.remove(pages);
            self.ahead_bytes -= foreseen;
            let is_new = foreseen > 0 || progress.covered.missing(pages).next().is_some();
            progress.covered.insert(pages);
            // A descriptor may have been opened before the episode, or by the kernel.
            if progress.opened {
                return is_new;
            }
        }
        let is_use = event.is_reference() || event.op == Op::Launch || event.pages().is_some();
        let seen = if is_use {
            &mut progress.opened
        } else {
            &mut progress.looked_up
        };
        if std::mem::replace(seen, true) {
            return false;
        }
        let due = members.iter().map(|member| member.due).min();
        self.belief
            .update(members, if is_use { FOREIGN_OPEN } else { FOREIGN_LOOKUP });
        self.observe_size(&event.path, event.size);
        // That the program runs itself proves nothing.
        if is_use && file != self.trigger && event.op != Op::Launch {
            self.trust += (1.0 - self.trust) * TRUST_RATE;
            self.hits = (self.hits + u8::from(!self.is_held())).min(MAX_HITS);
            self.position = self.position.max(due.unwrap_or_default());
        }
        true
    }

    /// Takes in what a file's size says of the image that a container runs.
    pub fn observe_size(&mut self, path: &Name, size: Option<u64>) {
        let file = container::path(path)
            .and(size)
            .and_then(|_| self.find(path));
        if let Some(file) = file {
            let members = self.table.members(self.episode, file).iter();
            let same =
                members.filter(|it| self.table.file(it.entry).version.map(|it| it.size) == size);
            self.belief.favour(same, SAME_SIZE_ODDS);
        }
        if self.belief.distance(&self.scanned) >= REPLAN_DISTANCE {
            self.scanned = self.belief.clone();
            self.start_over();
        }
    }

    /// Takes in that the learned `file` is now at `path`, and so are its neighbours.
    pub fn relocate(&mut self, file: FileId, path: &Name) {
        let binding = Binding::between(&self.table.file(file).path, path);
        self.withdraw();
        (self.files).retain(|&id, it| it.opened || !binding.covers(&self.table.file(id).path));
        self.bindings.insert(binding);
        self.relocations += 1;
    }

    /// Takes back all that is outstanding, to ask for it again.
    pub fn withdraw(&mut self) {
        for progress in self.files.values_mut() {
            for &run in std::mem::take(&mut progress.unused).runs() {
                progress.covered.remove(run);
            }
            progress.walked = progress.opened || progress.looked_up;
            progress.whole &= progress.opened;
        }
        (self.ahead_bytes, self.sampled, self.is_withdrawn) = (0, 0, true);
        self.start_over();
    }

    fn has(&self, file: FileId) -> bool {
        file == self.trigger || !self.table.members(self.episode, file).is_empty()
    }

    fn find(&self, path: &Name) -> Option<FileId> {
        self.table.find(path).filter(|&file| self.has(file))
    }

    /// The episode's file that `event` uses, wherever that was learned.
    fn identify(&mut self, event: &Event) -> Option<FileId> {
        let moved = self.bindings.learned(&event.path);
        if let Some(file) = moved.and_then(|it| self.find(&it)) {
            return Some(file);
        }
        let may_relocate = event.is_reference() && self.relocations < MAX_RELOCATIONS;
        if let Some(file) = self.find(&event.path) {
            if may_relocate && self.bindings.real(&event.path).is_some() {
                self.relocate(file, &event.path);
            }
            return Some(file);
        }
        let is_new = || crate::filter::keeps(event) && !self.unpredicted.contains(&event.path);
        (may_relocate && !event.flags.contains(Flags::CREATED) && is_new()).then_some(())?;
        let file = self.table.namesake(event, |file| {
            let is_due = self.has(file) && self.files.get(&file).is_none_or(|it| !it.opened);
            let members = self.table.members(self.episode, file);
            is_due.then(|| self.belief.mass(members).to_bits())
        })?;
        self.relocate(file, &event.path);
        // Under another name it is worth fetching, but confirms nothing: it may be the next of a
        // numbered series.
        if self.table.file(file).path.file_name() != event.path.file_name() {
            self.observe_unpredicted(event);
            self.files.entry(file).or_default().opened = true;
        }
        Some(file)
    }

    fn observe_unpredicted(&mut self, event: &Event) -> bool {
        // Files that the program writes are never predicted, so they prove nothing.
        if !event.is_reference() {
            return false;
        }
        if self.unpredicted.len() >= MAX_UNPREDICTED {
            self.unpredicted.clear();
        }
        let is_new = self.unpredicted.insert(event.path.clone());
        if is_new && !event.flags.contains(Flags::CREATED) {
            self.trust *= 1.0 - TRUST_RATE;
            self.hits *= u8::from(!self.is_held());
        }
        is_new
    }

    /// Whether what was asked for is void: it was for a variant that is now unlikely, or has been
    /// [withdrawn](Self::withdraw).
    pub fn take_withdrawal(&mut self) -> bool {
        let is_refuted = |&mut variant: &mut usize| self.belief.of(variant) < 1.0 - SURE_VARIANT;
        if self.chosen.take_if(is_refuted).is_some() {
            self.hits = 0;
            self.withdraw();
        }
        std::mem::take(&mut self.is_withdrawn)
    }

    /// Up to `most` further steps, less what this run or an `outer` one has covered.
    pub fn ask(&mut self, outer: &[&Self], most: usize) -> Vec<Step> {
        let mut asked = Vec::new();
        if !self.has_more() {
            return asked;
        }
        let table = Arc::clone(&self.table);
        let variants = &table.episodes[self.episode as usize].variants;
        let first = self.scanned.likeliest(None);
        let second = self
            .scanned
            .likeliest(first)
            .filter(|&v| self.scanned.of(v) >= PLAUSIBLE_VARIANT);
        self.chosen = first
            .filter(|&v| self.belief.of(v) >= SURE_VARIANT)
            .or(self.chosen);
        let reach = Micros(self.position.0.saturating_add(Micros::from(AHEAD_TIME).0));
        for (rank, variant) in first.into_iter().chain(second).enumerate() {
            for step in &variants[variant].steps[self.cursors[rank]..] {
                if asked.len() >= most || self.ahead_bytes >= AHEAD_BYTES || step.due > reach {
                    return asked;
                }
                self.cursors[rank] += 1;
                let file = table.first_entry(step.file);
                let mass = self.belief.mass(table.members(self.episode, file));
                if mass >= SURE_VARIANT {
                    let share = if rank == 0 {
                        mass
                    } else {
                        self.belief.of(variant)
                    };
                    asked.extend(self.cover(file, step, outer).map(|action| Step {
                        action,
                        probability: step.probability * share,
                        ..*step
                    }));
                }
            }
        }
        self.exhausted = true;
        asked
    }

    /// Marks `step` as asked for, and returns the part of it that had not been.
    fn cover(&mut self, file: FileId, step: &Step, outer: &[&Self]) -> Option<Action> {
        let own = self.files.entry(file).or_default();
        let theirs = outer.iter().filter_map(|other| other.files.get(&file));
        let all = || theirs.clone().chain([&*own]);
        let action = match &step.action {
            Action::LookUp => (!all().any(|progress| progress.walked)).then_some(Action::LookUp)?,
            Action::List | Action::ReadAll => {
                (!all().any(|progress| progress.whole)).then(|| step.action.clone())?
            }
            Action::Read(runs) => {
                let mut left: Vec<Pages> = runs.to_vec();
                for progress in all().filter(|progress| !progress.covered.is_empty()) {
                    left = left
                        .iter()
                        .flat_map(|&run| progress.covered.missing(run))
                        .collect();
                }
                (!left.is_empty()).then(|| Action::Read(left.into()))?
            }
        };
        own.walked = true;
        match &action {
            Action::LookUp => {}
            Action::List | Action::ReadAll => own.whole = true,
            Action::Read(runs) => {
                let before = own.unused.bytes();
                own.covered.extend(runs.iter().copied());
                own.unused.extend(runs.iter().copied());
                self.ahead_bytes += own.unused.bytes() - before;
            }
        }
        Some(action)
    }
}
