//! What an episode under way has asked for, and what of that its program has used.

use foldhash::HashMap;

use crate::table::{Action, FileId, Step};
use crate::{PageSet, Pages};

/// What has happened to one file.
#[derive(Debug, Default)]
pub struct FileCoverage {
    /// Asked for, or used by the program.
    covered: PageSet,
    /// Asked for, and not used yet.
    unused: PageSet,
    /// The same by step, each with the bytes that had been asked for up to it.
    marks: Vec<(Pages, u64)>,
    /// Its path has been asked for.
    is_asked: bool,
    /// Its entries or its whole content have been asked for.
    is_whole: bool,
    pub looked_up: bool,
    pub opened: bool,
}

#[derive(Debug, Default)]
pub struct Coverage {
    pub files: HashMap<FileId, FileCoverage>,
    asked_bytes: u64,
    /// What of those comes up to the furthest step that the program has used.
    reached_bytes: u64,
}

impl Coverage {
    /// What has been asked for beyond the program's position. What it has passed over does not count.
    pub fn ahead_bytes(&self) -> u64 {
        self.asked_bytes - self.reached_bytes
    }

    pub fn is_asked(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|it| it.is_asked)
    }

    pub fn is_opened(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|it| it.opened)
    }

    /// Takes in that `pages` were used, and says whether any were new.
    pub fn use_pages(&mut self, file: FileId, pages: Pages) -> bool {
        let file = self.files.entry(file).or_default();
        let was_pending = file.unused.remove(pages) > 0;
        let is_new = was_pending || file.covered.missing(pages).next().is_some();
        file.covered.insert(pages);
        if was_pending {
            let reached = file
                .marks
                .extract_if(.., |it| !it.0.intersect(pages).is_empty());
            let position = reached.map(|it| it.1).min().unwrap_or(0);
            self.reached_bytes = self.reached_bytes.max(position);
        }
        is_new
    }

    /// Takes in that a file was opened, which is all that some traces show of its use.
    pub fn open(&mut self, file: FileId) {
        let file = self.files.entry(file).or_default();
        if let Some((_, position)) = file.marks.pop_if(|_| file.is_whole) {
            self.reached_bytes = self.reached_bytes.max(position);
        }
    }

    /// Forgets all that has been asked for and not used.
    pub fn withdraw(&mut self) {
        for file in self.files.values_mut() {
            for &run in std::mem::take(&mut file.unused).runs() {
                file.covered.remove(run);
            }
            file.marks.clear();
            file.is_asked &= file.opened;
            file.is_whole &= file.opened;
        }
        (self.asked_bytes, self.reached_bytes) = Default::default();
    }

    /// Marks `step` as asked for, and returns the part of it that had not been, here or in `outer`.
    /// What an outer episode has used is asked for again, since that may have been long ago.
    pub fn cover(
        &mut self,
        file: FileId,
        step: &Step,
        size: u64,
        outer: &[&Self],
    ) -> Option<Action> {
        let own = self.files.entry(file).or_default();
        let theirs = || outer.iter().filter_map(|other| other.files.get(&file));
        let pending = || theirs().filter(|it| !it.opened && !it.looked_up);
        let is_walked = own.is_asked || own.opened || own.looked_up;
        own.is_asked = true;
        let (action, bytes, runs) = match &step.action {
            Action::LookUp => {
                return (!is_walked && !pending().any(|it| it.is_asked)).then_some(Action::LookUp);
            }
            Action::List | Action::ReadAll => {
                (!own.is_whole && !pending().any(|it| it.is_whole)).then_some(())?;
                own.is_whole = true;
                (step.action.clone(), size, vec![Pages::new(0, 0)])
            }
            Action::Read(runs) => {
                let mut left: Vec<Pages> = runs.to_vec();
                let sets = theirs().map(|it| &it.unused).chain([&own.covered]);
                for set in sets.filter(|it| !it.is_empty()) {
                    left = left.iter().flat_map(|&run| set.missing(run)).collect();
                }
                (!left.is_empty()).then_some(())?;
                own.covered.extend(left.iter().copied());
                own.unused.extend(left.iter().copied());
                let action = Action::Read(left.as_slice().into());
                let bytes = action.bytes();
                (action, bytes, left)
            }
        };
        self.asked_bytes += bytes;
        own.marks
            .extend(runs.into_iter().map(|run| (run, self.asked_bytes)));
        Some(action)
    }
}
