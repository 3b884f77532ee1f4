//! What a stream knows of one file's pages.

use std::collections::VecDeque;
use std::ops::Range;

use crate::schedule::Identity;
use crate::tuning::hints::MAX_FOREIGN_RUNS;
use crate::{Name, PAGE_BYTES, PageSet, Pages};

/// What opening a file showed.
#[derive(Debug)]
pub struct Opened {
    pub identity: Identity,
    pub resolved: Name,
    /// Whether the probe reports reads of it. If not, others may be using any of its pages.
    pub is_watched: bool,
}

#[derive(Debug, Default)]
pub struct File {
    /// The numbers of its hints.
    pub uses: VecDeque<u64>,
    /// Whether all its hints have been cut down to its size.
    pub is_sized: bool,
    pub opened: Option<Box<Opened>>,
    /// Pages that the scheduler has been given since they were last read.
    pub requested: PageSet,
    /// Fetched, and not read since.
    pub unread: PageSet,
    /// Brought in by this stream and used by nobody else. Only these may be released.
    pub owned: PageSet,
    foreign: PageSet,
}

impl File {
    pub fn read_by_reader(&mut self, bytes: &Range<u64>) {
        let mut touched = Pages::holding(bytes);
        self.unread.remove(touched);
        // A page that was read only in part is about to be read again.
        touched.end -= u32::from(!bytes.end.is_multiple_of(PAGE_BYTES) && !touched.is_empty());
        self.requested.remove(touched);
    }

    /// Gives up the claim to `pages` for good. Returns how many bytes were owned.
    pub fn read_by_another(&mut self, pages: Pages) -> u64 {
        let pages = if self.foreign.runs().len() < MAX_FOREIGN_RUNS {
            pages
        } else {
            Pages::new(0, u32::MAX)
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
