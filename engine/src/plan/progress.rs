//! How far an episode under way has got: what to ask for next, and whether to stop.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::belief::Belief;
use super::index::IndexedTable;
use crate::event::{Event, Flags, Op};
use crate::table::{Action, FileId, Micros, Step};
use crate::tuning::plan::{
    AHEAD_BYTES, AHEAD_TIME, FIRST_TRUST, FOREIGN_LOOKUP, FOREIGN_OPEN, MAX_HITS, MAX_UNPREDICTED,
    PLAUSIBLE_VARIANT, REPLAN_DISTANCE, SURE_VARIANT, TRUST_RATE, TRUSTED,
};
use crate::{Name, PageSet, Pages};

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
        let file = self.table.find(&event.path);
        self.entering &= event.op != Op::Exec;
        let members = file.map_or(&[][..], |file| self.table.members(self.episode, file));
        let Some(file) = file.filter(|&file| file == self.trigger || !members.is_empty()) else {
            return self.observe_unpredicted(event);
        };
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
        if self.belief.distance(&self.scanned) >= REPLAN_DISTANCE {
            self.scanned = self.belief.clone();
            self.start_over();
        }
        // That the program runs itself proves nothing.
        if is_use && file != self.trigger && event.op != Op::Launch {
            self.trust += (1.0 - self.trust) * TRUST_RATE;
            self.hits = (self.hits + u8::from(!self.is_held())).min(MAX_HITS);
            self.position = self.position.max(due.unwrap_or_default());
        }
        true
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

    /// Takes back all that is outstanding, if it was asked for a variant that is now unlikely.
    pub fn withdraw_if_refuted(&mut self) -> bool {
        if self
            .chosen
            .take_if(|&mut variant| self.belief.of(variant) < 1.0 - SURE_VARIANT)
            .is_none()
        {
            return false;
        }
        for progress in self.files.values_mut() {
            for &run in std::mem::take(&mut progress.unused).runs() {
                progress.covered.remove(run);
            }
            progress.walked = progress.opened || progress.looked_up;
            progress.whole &= progress.opened;
        }
        (self.ahead_bytes, self.hits) = (0, 0);
        self.start_over();
        true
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
                let mass = self.belief.mass(table.members(self.episode, step.file));
                if mass >= SURE_VARIANT {
                    let share = if rank == 0 {
                        mass
                    } else {
                        self.belief.of(variant)
                    };
                    asked.extend(self.cover(step, outer).map(|action| Step {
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
    fn cover(&mut self, step: &Step, outer: &[&Self]) -> Option<Action> {
        let own = self.files.entry(step.file).or_default();
        let theirs = outer.iter().filter_map(|other| other.files.get(&step.file));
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
