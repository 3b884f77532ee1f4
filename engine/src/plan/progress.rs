//! How far an episode under way has got: what to ask for next, and whether to stop.

use std::sync::Arc;

use foldhash::HashSet;

use super::belief::Belief;
use super::coverage::Coverage;
use super::index::IndexedTable;
use super::relocation::{Binding, Bindings};
use crate::event::{Event, Flags, Op};
use crate::table::{File, FileId, Micros, Step};
use crate::tuning::plan::{
    AHEAD_TIME, FIRST_TRUST, FOREIGN_LOOKUP, FOREIGN_OPEN, MAX_HITS, MAX_RELOCATIONS, MAX_STALLS,
    MAX_UNPREDICTED, PLAUSIBLE_VARIANT, REPLAN_DISTANCE, SAME_SIZE_ODDS, SURE_VARIANT, TRUST_RATE,
    TRUSTED,
};
use crate::{Name, PAGE_BYTES, container};

/// What an event was to an episode.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// It used something for the first time.
    pub is_new: bool,
    /// Its file is among those that the episode asks for.
    pub is_foreseen: bool,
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
    /// The latest new file that was opened was not predicted.
    pub is_in_doubt: bool,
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
    coverage: Coverage,
    /// The file that was opened last, and the one that last showed where the program is in its
    /// variant. What comes before that, and has not been opened, was passed over.
    latest: Option<FileId>,
    anchor: Option<FileId>,
    /// Memory keeps it from asking for more.
    is_window_short: bool,
    stalls: u8,
    unpredicted: HashSet<Name>,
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
            is_in_doubt: false,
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
            coverage: Coverage::default(),
            latest: None,
            anchor: None,
            is_window_short: false,
            stalls: 0,
            unpredicted: HashSet::default(),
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

    /// Whether it has asked for more than its program has used, and is not done.
    pub fn is_ahead(&self) -> bool {
        self.has_more() && self.coverage.ahead_bytes() > 0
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

    /// Whether the program has used `file`, which may be of another table.
    pub fn has_opened(&self, file: &File) -> bool {
        self.find(&file.path)
            .is_some_and(|it| self.coverage.is_opened(it))
    }

    pub fn has_asked(&self, path: &Name) -> bool {
        let learned = self.bindings.learned(path);
        (self.find(learned.as_ref().unwrap_or(path))).is_some_and(|it| self.coverage.is_asked(it))
    }

    /// Takes in an event of a member process.
    pub fn observe(&mut self, event: &Event) -> Outcome {
        self.entering &= event.op != Op::Exec;
        let Some(file) = self.identify(event) else {
            return Outcome {
                is_new: self.observe_unpredicted(event),
                is_foreseen: false,
            };
        };
        let uses_new = event
            .pages()
            .is_some_and(|it| self.coverage.use_pages(file, it));
        let is_new = self.observe_file(file, event) || uses_new;
        let is_due = || {
            let members = self.table.members(self.episode, file);
            self.belief.mass(members) >= SURE_VARIANT
                && (self.variant())
                    .is_some_and(|it| self.due_in(it, Some(file)) >= self.due_in(it, self.anchor))
        };
        let is_foreseen = !self.is_held() && (self.coverage.is_asked(file) || is_due());
        Outcome {
            is_new,
            is_foreseen,
        }
    }

    /// Returns whether it is the file's first use, or its first look-up.
    fn observe_file(&mut self, file: FileId, event: &Event) -> bool {
        // A descriptor may have been opened before the episode, or by the kernel.
        let is_use = event.is_reference() || event.op == Op::Launch || event.pages().is_some();
        let coverage = self.coverage.files.entry(file).or_default();
        let seen = if is_use {
            &mut coverage.opened
        } else {
            &mut coverage.looked_up
        };
        if std::mem::replace(seen, true) {
            return false;
        }
        let members = self.table.members(self.episode, file);
        let due = members.iter().map(|member| member.due).min();
        self.belief
            .update(members, if is_use { FOREIGN_OPEN } else { FOREIGN_LOOKUP });
        if self.observe_size(&event.path, event.size) && is_use {
            self.anchor = Some(file);
        }
        // That the program runs itself proves nothing.
        if is_use && file != self.trigger && event.op != Op::Launch {
            self.trust += (1.0 - self.trust) * TRUST_RATE;
            self.hits = (self.hits + u8::from(!self.is_held())).min(MAX_HITS);
            self.position = self.position.max(due.unwrap_or_default());
            (self.latest, self.is_in_doubt) = (Some(file), false);
            self.coverage.open(file);
        }
        true
    }

    /// Takes in that the program has waited with no prefetch on its way. Where the window is short
    /// of memory, the program has left it behind, or its pages have been evicted again.
    pub fn record_stall(&mut self) {
        self.stalls += u8::from(self.is_window_short);
        if self.stalls >= MAX_STALLS {
            (self.stalls, self.anchor) = (0, self.latest);
            self.withdraw();
        }
    }

    /// Takes in the size at which the executor has found a file that was learned at another.
    pub fn record_size(&mut self, path: &Name, size: u64) {
        let before = self.variant();
        self.observe_size(path, Some(size));
        if self.variant() != before {
            self.withdraw();
        }
    }

    /// Takes in what a file's size says of the image that a container runs. Returns whether the
    /// belief has moved enough for another pass over the steps.
    fn observe_size(&mut self, path: &Name, size: Option<u64>) -> bool {
        let file = container::path(path)
            .and(size)
            .and_then(|_| self.find(path));
        if let Some(file) = file {
            let members = self.table.members(self.episode, file).iter();
            let same =
                members.filter(|it| self.table.file(it.entry).version.map(|it| it.size) == size);
            self.belief.favour(same, SAME_SIZE_ODDS);
        }
        let has_moved = self.belief.distance(&self.scanned) >= REPLAN_DISTANCE;
        if has_moved {
            self.scanned = self.belief.clone();
            self.start_over();
        }
        has_moved
    }

    /// When `variant` first needs `file`; at once if it does not have it.
    fn due_in(&self, variant: usize, file: Option<FileId>) -> Micros {
        let mut members = file
            .iter()
            .flat_map(|&it| self.table.members(self.episode, it));
        members
            .find(|it| it.variant as usize == variant)
            .map_or(Micros(0), |it| it.due)
    }

    /// Takes in that the learned `file` is now at `path`, and so are its neighbours.
    pub fn relocate(&mut self, file: FileId, path: &Name) {
        let binding = Binding::between(&self.table.file(file).path, path);
        self.withdraw();
        (self.coverage.files)
            .retain(|&id, it| it.opened || !binding.covers(&self.table.file(id).path));
        self.bindings.insert(binding);
        self.relocations += 1;
    }

    /// Takes back all that is outstanding, to ask for it again.
    pub fn withdraw(&mut self) {
        self.coverage.withdraw();
        (self.sampled, self.is_withdrawn) = (0, true);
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
            let is_due = self.has(file) && !self.coverage.is_opened(file);
            let members = self.table.members(self.episode, file);
            is_due.then(|| self.belief.mass(members).to_bits())
        })?;
        self.relocate(file, &event.path);
        // Under another name it is worth fetching, but confirms nothing: it may be the next of a
        // numbered series.
        if self.table.file(file).path.file_name() != event.path.file_name() {
            self.observe_unpredicted(event);
            self.coverage.files.entry(file).or_default().opened = true;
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
            self.is_in_doubt = true;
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

    /// Up to `most` further steps and `ahead_bytes` beyond the program, less what this run or an `outer` one has covered.
    pub fn ask(&mut self, outer: &[&Self], most: usize, ahead_bytes: u64) -> Vec<Step> {
        let mut asked = Vec::new();
        if !self.has_more() {
            return asked;
        }
        let table = Arc::clone(&self.table);
        let variants = &table.episodes[self.episode as usize].variants;
        let outer: Vec<&Coverage> = outer.iter().map(|it| &it.coverage).collect();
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
            let from = self.due_in(variant, self.anchor);
            for step in &variants[variant].steps[self.cursors[rank]..] {
                let is_full = self.coverage.ahead_bytes() >= ahead_bytes;
                self.is_window_short = is_full;
                if asked.len() >= most || is_full || step.due > reach {
                    return asked;
                }
                self.cursors[rank] += 1;
                let file = table.first_entry(step.file);
                let mass = self.belief.mass(table.members(self.episode, file));
                if mass >= SURE_VARIANT && (step.due >= from || self.coverage.is_opened(file)) {
                    let share = if rank == 0 {
                        mass
                    } else {
                        self.belief.of(variant)
                    };
                    let size = table
                        .file(step.file)
                        .version
                        .map_or(PAGE_BYTES, |it| it.size);
                    asked.extend(self.coverage.cover(file, step, size, &outer).map(|action| {
                        Step {
                            action,
                            probability: step.probability * share,
                            ..*step
                        }
                    }));
                }
            }
        }
        self.exhausted = true;
        asked
    }
}
