//! What a prediction wants of one file at about one time.

use std::hash::BuildHasher;

use super::command::Inquiry;
use crate::table::{Action, File, Step};
use crate::tuning::schedule::WHOLE_FILE_BYTES;
use crate::user::View;
use crate::{Name, PageSet, Pages};

/// Pages, with the chance that they are used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wanted {
    pub pages: Pages,
    pub probability: f32,
}

impl Wanted {
    pub fn whole_file(probability: f32) -> Self {
        let pages = Pages::covering(0, WHOLE_FILE_BYTES);
        Self { pages, probability }
    }
}

/// A place in the order of need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// Work for programs that have not started comes after all other.
    pub is_early: bool,
    pub due_ns: i64,
    pub serial: u64,
}

/// Stands for a folder's path. Two that collide are only scheduled a little worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Folder(u64);

impl Folder {
    fn of(path: &Name) -> Self {
        Self(foldhash::fast::FixedState::default().hash_one(path.folder()))
    }
}

#[derive(Clone, Debug)]
pub struct Want {
    pub file: File,
    pub view: View,
    pub folder: Folder,
    pub rank: Rank,
    /// With none, the file is only looked up.
    pub ranges: Vec<Wanted>,
    pub list: bool,
    pub inquiry: Option<Inquiry>,
    /// It is for the very program that is starting.
    pub is_trigger: bool,
    /// It only asks whether its pages are cached.
    pub is_sample: bool,
    /// It is the first for its folder among those that came with it.
    pub leads_folder: bool,
}

impl Want {
    pub fn new(file: File, ranges: Vec<Wanted>, due_ns: i64) -> Self {
        Self {
            folder: Folder::of(&file.path),
            file,
            view: View::default(),
            rank: Rank {
                due_ns,
                ..Rank::default()
            },
            ranges,
            list: false,
            inquiry: None,
            is_trigger: false,
            is_sample: false,
            leads_folder: false,
        }
    }

    pub fn of_step(file: File, step: &Step, due_ns: i64) -> Self {
        let probability = step.probability;
        let whole = (step.action == Action::ReadAll).then(|| Wanted::whole_file(probability));
        let runs = step.action.runs().iter();
        let ranges = runs.map(|&pages| Wanted { pages, probability });
        Self {
            list: step.action == Action::List,
            ..Self::new(file, ranges.chain(whole).collect(), due_ns)
        }
    }

    pub fn reads(&self) -> bool {
        !self.ranges.is_empty() && !self.is_sample
    }

    pub fn only_looks_up(&self) -> bool {
        self.ranges.is_empty() && !self.list && !self.is_sample && self.inquiry.is_none()
    }

    pub fn pages(&self) -> PageSet {
        self.ranges.iter().map(|range| range.pages).collect()
    }

    /// Whether it reads a file that can be found, and told from others, by its inode alone.
    pub fn knows_inode(&self) -> bool {
        self.reads()
            && self.view.is_reachable
            && self.file.inode.is_some()
            && self.file.has_exact_version()
    }

    /// The same file at the same rank, for `ranges` only.
    pub fn narrowed(&self, ranges: Vec<Wanted>) -> Self {
        Self {
            file: self.file.clone(),
            ranges,
            list: false,
            inquiry: None,
            leads_folder: false,
            ..*self
        }
    }

    /// The parts of its ranges that are among `pages`, in ascending order and without overlaps.
    pub fn ranges_among(&self, mut pages: PageSet) -> Vec<Wanted> {
        let mut sorted = self.ranges.clone();
        sorted.sort_by_key(|range| range.pages);
        let mut among = Vec::new();
        for range in sorted {
            among.extend((pages.within(range.pages)).map(|pages| Wanted { pages, ..range }));
            pages.remove(range.pages);
        }
        among
    }

    /// The parts of its ranges that lie within `pages`.
    pub fn ranges_within(&self, pages: Pages) -> Vec<Wanted> {
        let part = |range: &Wanted| Wanted {
            pages: range.pages.intersect(pages),
            ..*range
        };
        let parts = self.ranges.iter().map(part);
        parts.filter(|part| !part.pages.is_empty()).collect()
    }

    /// Takes on those pages of a later want for the same file that are among `near`.
    pub fn take_near(&mut self, later: &mut Self, near: &PageSet) {
        for range in std::mem::take(&mut later.ranges) {
            let part = |pages| Wanted { pages, ..range };
            self.ranges.extend(near.within(range.pages).map(part));
            later.ranges.extend(near.missing(range.pages).map(part));
        }
    }

    /// Takes on a later want for the same file.
    pub fn absorb(&mut self, later: Self) {
        self.ranges.extend(later.ranges);
        self.list |= later.list;
        self.inquiry = self.inquiry.or(later.inquiry);
    }
}
