//! What a stream knows of one file's pages.

use std::collections::VecDeque;
use std::ops::Range;

use engine::{Name, PAGE_BYTES, PageSet, Pages};

use super::list::pages;
use crate::cache::Extents;

/// Past this many scattered reads by others, the whole file counts as theirs.
const FOREIGN_RUNS: usize = 1024;
const ALL: Pages = Pages::new(0, u32::MAX);

/// A file's device and inode numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
}

/// What opening a file showed.
#[derive(Debug)]
pub struct Facts {
    pub identity: Identity,
    pub resolved: Name,
    /// Whether the probe reports reads of it. If not, others may be using any of its pages.
    pub is_watched: bool,
    pub size: u64,
    pub extents: Extents,
}

#[derive(Debug, Default)]
pub struct File {
    /// The numbers of its hints.
    pub uses: VecDeque<u64>,
    pub is_sized: bool,
    pub facts: Option<Box<Facts>>,
    /// Whether a worker is looking at it, and how many are reading it.
    pub is_looked_at: bool,
    pub reads: u32,
    /// Pages whose residency has been looked up since they were last read.
    pub checked: PageSet,
    /// Those of them that are missing, and not asked for yet.
    pub absent: PageSet,
    /// Asked for, and not read since.
    pub unread: PageSet,
    /// Brought in by this stream and used by nobody else. Only these may be released.
    pub owned: PageSet,
    foreign: PageSet,
}

impl File {
    pub fn holds_pages(&self) -> bool {
        self.reads > 0 || !self.owned.is_empty()
    }

    /// Whether nothing remains to be asked for, as far as `pages` go.
    pub fn is_settled(&self, pages: Pages) -> bool {
        self.is_checked(pages) && self.absent.within(pages).next().is_none()
    }

    pub fn is_checked(&self, pages: Pages) -> bool {
        self.is_sized && self.checked.missing(pages).next().is_none()
    }

    pub fn read_by_reader(&mut self, bytes: &Range<u64>) {
        let mut touched = pages(bytes);
        self.absent.remove(touched);
        self.unread.remove(touched);
        // A page that was read only in part is about to be read again.
        touched.end -= u32::from(!bytes.end.is_multiple_of(PAGE_BYTES) && !touched.is_empty());
        self.checked.remove(touched);
    }

    /// Gives up the claim to `pages` for good. Returns how many bytes were owned.
    pub fn read_by_another(&mut self, pages: Pages) -> u64 {
        let pages = if self.foreign.runs().len() < FOREIGN_RUNS {
            pages
        } else {
            ALL
        };
        self.foreign.insert(pages);
        self.owned.remove(pages)
    }

    /// Claims `pages`, which were missing. Returns by how many bytes the claim has grown.
    pub fn claim(&mut self, pages: Pages) -> u64 {
        let ours: Vec<Pages> = self.foreign.missing(pages).collect();
        let new = ours.iter().flat_map(|&run| self.owned.missing(run));
        let gained = new.map(Pages::bytes).sum();
        self.owned.extend(ours);
        gained
    }

    /// Gives up the claim to what is owned now. Returns how many bytes that was.
    pub fn disown(&mut self) -> u64 {
        std::mem::take(&mut self.owned).bytes()
    }
}
