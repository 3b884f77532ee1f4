//! Readahead for one process that works through folders.

use foldhash::HashMap;

use super::cursor::Cursor;
use super::folders::Folders;
use crate::event::{Event, Flags, Op};
use crate::listing::{Entry, Listing};
use crate::schedule::Inquiry;
use crate::table::{Action, File};
use crate::tuning::readahead::{MAX_CURSORS, SAMPLED_FILES, SCAN_BYTES};
use crate::tuning::schedule::READAHEAD_PAGES;
use crate::{Name, Pages};

/// What to fetch of a file, and what to report of it.
pub type Request = (File, Action, Option<Inquiry>);

/// A thread may list and examine entries in one order, and read them in another, as rsync does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Use {
    Visit,
    Read,
}

/// How far a file was read, and its size.
#[derive(Clone, Copy, Debug, Default)]
struct Extent {
    end: u32,
    size: u32,
}

#[derive(Debug, Default)]
pub struct Scan {
    folders: Folders,
    /// By thread.
    cursors: HashMap<(Use, u32), Cursor>,
    /// The latest files that were opened, the newest last.
    latest: Vec<(Name, Extent)>,
    read_bytes: u64,
}

impl Scan {
    pub fn is_open(&self) -> bool {
        self.cursors.values().any(Cursor::is_open)
    }

    /// The most that may have been fetched and not yet read.
    pub fn window_bytes(&self) -> u64 {
        SCAN_BYTES.after(self.read_bytes as f64) as u64
    }

    pub fn observe(&mut self, event: &Event) {
        let is_file = !event.flags.intersects(Flags::DIRECTORY | Flags::CREATED);
        let kind = match event.op {
            _ if event.errno != 0 => return,
            Op::Open if is_file => Use::Read,
            Op::Lookup | Op::List => Use::Visit,
            _ => return self.observe_pages(event),
        };
        self.folders.count_use(&event.path);
        if event.op == Op::List {
            self.folders.visited.insert(event.path.fingerprint());
        } else if kind == Use::Read && self.latest.last().is_none_or(|it| it.0 != event.path) {
            if self.latest.len() == SAMPLED_FILES {
                self.latest.remove(0);
            }
            let size = Pages::covering(0, event.size.unwrap_or(0)).end;
            (self.latest).push((event.path.clone(), Extent { end: 0, size }));
        }
        let key = (kind, event.tid);
        if self.cursors.len() >= MAX_CURSORS && !self.cursors.contains_key(&key) {
            self.cursors.clear();
        }
        self.cursors.entry(key).or_default().observe(&event.path);
    }

    fn observe_pages(&mut self, event: &Event) {
        let file = self.latest.iter_mut().rfind(|it| it.0 == event.path);
        if let Some(((_, extent), pages)) = file.zip(event.pages())
            && pages.start <= extent.end
        {
            self.read_bytes += Pages::new(extent.end, pages.end).bytes();
            extent.end = extent.end.max(pages.end);
        }
    }

    pub fn add_listing(&mut self, folder: Name, listing: Option<Listing>) {
        self.folders.insert(folder, listing);
        self.cursors.values_mut().for_each(Cursor::note_listing);
    }

    /// What has come into the windows, in order of need.
    pub fn advance(&mut self) -> Vec<Request> {
        let file = |entry: Entry| File {
            inode: (entry.inode != 0).then_some(entry.inode),
            ..File::unversioned(entry.path)
        };
        let (content, mut files) = (self.content(), Vec::new());
        let mut cursors: Vec<_> = self.cursors.iter_mut().collect();
        cursors.sort_unstable_by_key(|(key, _)| **key);
        for ((kind, _), cursor) in cursors {
            let entries = cursor.advance(&mut self.folders).into_iter();
            files.extend(entries.filter(|it| !it.is_folder).map(|entry| match kind {
                Use::Read => (file(entry), content.clone(), None),
                Use::Visit => (file(entry), Action::LookUp, None),
            }));
        }
        // What lies in them can be asked for only a request later, so they go first.
        let folders = self.folders.wanted.drain(..);
        let list = |(it, bytes)| (file(it), Action::List, Some(Inquiry::Entries(bytes)));
        folders.map(list).chain(files).collect()
    }

    /// What the process reads of each file: all, its beginning, or nothing. The file that is being
    /// read does not count, and one that was read whole is no evidence unless it is long.
    fn content(&self) -> Action {
        let done = self.latest.iter().rev().skip(1).map(|it| it.1);
        let mut cut: Vec<u32> =
            (done.clone().filter(|it| it.end < it.size).map(|it| it.end)).collect();
        cut.sort_unstable();
        let usual = cut.get(cut.len() / 2).copied();
        let longer = |end| {
            done.clone()
                .filter(|it| it.end >= it.size && it.size > end)
                .count()
        };
        let most = Pages::covering(0, self.window_bytes() / 4)
            .end
            .max(READAHEAD_PAGES);
        match usual.filter(|&end| longer(end) < cut.len()) {
            Some(0) => Action::LookUp,
            end => Action::Read([Pages::new(0, end.unwrap_or(most).min(most))].into()),
        }
    }
}
