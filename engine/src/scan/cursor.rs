//! One thread's way through a tree: its order, what it leaves out, and what comes next.

use std::collections::VecDeque;

use foldhash::{HashMap, HashSet};

use super::folders::{Folders, fork, parent};
use crate::Name;
use crate::filter::below;
use crate::listing::{Entry, Kind, Listing, ORDERS};
use crate::tuning::readahead::{
    CONFIRMED_STREAK, FILES_PER_HIT, MAX_LISTED_ENTRIES, MAX_SKIPPED, MAX_WINDOW_FILES,
    UNJUDGED_USES, UNLISTED_FILES,
};

/// How often entries were used, and how often passed over.
#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    used: u32,
    skipped: u32,
}

#[derive(Debug, Default)]
pub struct Cursor {
    /// The latest use that has been judged, then those that wait for a listing.
    uses: VecDeque<Name>,
    /// How well each order has explained the latest uses, and the best.
    scores: [f32; ORDERS],
    order: usize,
    /// The uses that came as expected, less a share for each that did not.
    pub streak: usize,
    /// The highest folder that it has been seen to go through. Nothing outside that is asked for.
    top: Name,
    /// How many uses in a row have been in one folder.
    same_folder: usize,
    kinds: HashMap<Kind, Tally>,
    files: Tally,
    /// By fingerprint.
    asked: HashSet<u64>,
    /// The uses since the window was last filled, or many if it has proved too short or a listing
    /// has come.
    unfilled: usize,
}

impl Cursor {
    pub fn is_open(&self) -> bool {
        self.streak >= CONFIRMED_STREAK
    }

    fn holds(&self, path: &Name) -> bool {
        !self.top.is_empty() && below(path.as_bytes(), self.top.as_bytes()).is_some()
    }

    fn window(&self) -> usize {
        (self.streak * FILES_PER_HIT).min(MAX_WINDOW_FILES)
    }

    pub fn observe(&mut self, path: &Name) {
        let latest = self.uses.back();
        if latest != Some(path) {
            let stays = latest.is_some_and(|it| it.folder() == path.folder());
            self.same_folder = if stays { self.same_folder + 1 } else { 1 };
            self.uses.push_back(path.clone());
            let was_asked = self.asked.contains(&path.fingerprint());
            self.unfilled += if was_asked { 1 } else { MAX_WINDOW_FILES };
        }
    }

    pub fn note_listing(&mut self) {
        self.unfilled = MAX_WINDOW_FILES;
    }

    /// Judges the new uses, and returns the entries that have come into the window.
    pub fn advance(&mut self, folders: &mut Folders) -> Vec<Entry> {
        while self.uses.len() > 1 && self.judge(folders) {
            self.uses.pop_front();
        }
        let window = self.window();
        // Requests for neighbouring files can be joined only if they come together.
        if !self.is_open() || self.unfilled < window / 8 || !self.holds(&self.uses[0]) {
            return Vec::new();
        }
        self.unfilled = 0;
        if self.asked.len() > MAX_LISTED_ENTRIES {
            self.asked.clear();
        }
        let (mut entries, unlisted) = self.upcoming(folders, window);
        unlisted.into_iter().for_each(|it| folders.ask(it));
        entries.retain(|it| self.asked.insert(it.path.fingerprint()));
        entries
    }

    /// Takes in whether the second use followed from the first, unless that needs a listing.
    fn judge(&mut self, folders: &mut Folders) -> bool {
        let (from, to) = (self.uses[0].clone(), self.uses[1].clone());
        let (folder, [left, entered]) = fork(&from, &to);
        let mut is_expected = self.asked.contains(&to.fingerprint());
        let own_folder = parent(&to);
        if let Some(listing) = folders.get(&folder) {
            is_expected |= self.compare(listing, &left, &entered);
        } else if self.uses.len() <= UNJUDGED_USES + self.window()
            && (self.is_open()
                || self.same_folder > CONFIRMED_STREAK && folder == own_folder
                || [&to, &own_folder]
                    .iter()
                    .any(|it| folders.visited.contains(&it.fingerprint())))
        {
            folders.ask(folder_entry(folder));
            return false;
        }
        if !is_expected {
            self.streak /= 4;
            if self.streak == 0 {
                self.top = own_folder;
            }
            return true;
        }
        self.streak = (self.streak + 1).min(MAX_WINDOW_FILES);
        if !self.holds(&to) {
            self.top = folder;
        }
        true
    }

    /// Scores each order by whether `to` is next after `from`, and says whether it is in the best.
    fn compare(&mut self, listing: &Listing, from: &Name, to: &Name) -> bool {
        let Some(kind) = listing.get(to).map(Entry::kind) else {
            return false;
        };
        let between = |order| {
            let later = listing.after(from, order);
            let count = (later.clone().take(MAX_SKIPPED)).position(|it| it.path == *to)?;
            Some(later.take(count).map(Entry::kind))
        };
        let is_same_kind = listing.get(from).map(Entry::kind) == Some(kind);
        let fit = |order| {
            let Some(between) = between(order) else {
                return 0.0;
            };
            let is_next_of_kind = is_same_kind && between.clone().all(|it| it != kind);
            match between.filter(|&it| it == kind || self.takes(it)).count() {
                0 => 1.0,
                count if count == 1 || is_next_of_kind => 0.5,
                _ => 0.0,
            }
        };
        let fits: [f32; ORDERS] = std::array::from_fn(fit);
        for (order, fit) in fits.iter().enumerate() {
            self.scores[order] = 0.9 * self.scores[order] + fit;
        }
        let is_better = |best: usize, other: usize| self.scores[other] > self.scores[best] + 0.1;
        self.order = (0..ORDERS).fold(self.order, |a, b| if is_better(a, b) { b } else { a });
        if fits[self.order] == 0.0 {
            return false;
        }
        for skipped in between(self.order).into_iter().flatten() {
            self.count(skipped, |it| it.skipped += 1);
        }
        let left = listing.get(from).filter(|it| it.is_folder).map(Entry::kind);
        for used in left.into_iter().chain([kind]) {
            self.count(used, |it| it.used += 1);
        }
        true
    }

    fn count(&mut self, kind: Kind, change: impl Fn(&mut Tally)) {
        if self.kinds.len() < MAX_WINDOW_FILES || self.kinds.contains_key(&kind) {
            change(self.kinds.entry(kind).or_default());
        }
        if !kind.is_folder && !kind.is_hidden {
            change(&mut self.files);
        }
    }

    /// Whether the thread is expected to use such an entry. A folder may have held nothing for it.
    fn takes(&self, kind: Kind) -> bool {
        match self.kinds.get(&kind) {
            Some(it) if kind.is_folder => it.used > 0,
            Some(it) => 2 * it.used > it.skipped,
            None => !kind.is_folder && !kind.is_hidden && self.files.used > 4 * self.files.skipped,
        }
    }

    /// The next `window` entries, depth first, and the folders that would have to be listed to
    /// know them better.
    fn upcoming(&self, folders: &Folders, window: usize) -> (Vec<Entry>, Vec<Entry>) {
        let (mut entries, mut unlisted, mut stack) = (Vec::new(), Vec::new(), Vec::new());
        let mut at = self.uses[0].clone();
        let is_folder = folders.get(&parent(&at)).and_then(|it| it.get(&at));
        if let Some(folder) = is_folder.filter(|it| it.is_folder && self.takes(it.kind())) {
            match folders.get(&at) {
                Some(listing) => stack.push(listing.after(&at, self.order)),
                None => unlisted.push(folder.clone()),
            }
        }
        // Folders count too where only their files are read, since listing them is work.
        let (mut room, mut passed) = (window, 0);
        while room > 0 && passed < window * MAX_SKIPPED {
            let Some(level) = stack.last_mut() else {
                if at.as_bytes().len() <= self.top.as_bytes().len() {
                    break;
                }
                let folder = parent(&at);
                match folders.get(&folder) {
                    Some(listing) => stack.push(listing.after(&at, self.order)),
                    None => {
                        unlisted.push(folder_entry(folder.clone()));
                        room = room.saturating_sub(UNLISTED_FILES);
                    }
                }
                at = folder;
                continue;
            };
            passed += 1;
            let Some(entry) = level.next() else {
                stack.pop();
                continue;
            };
            if !self.takes(entry.kind()) {
                continue;
            }
            room -= 1;
            match entry.is_folder.then(|| folders.get(&entry.path)) {
                Some(Some(listing)) => stack.push(listing.after(&entry.path, self.order)),
                Some(None) => {
                    unlisted.push(entry.clone());
                    room = room.saturating_sub(usize::from(self.files.used > 0) * UNLISTED_FILES);
                }
                None => {}
            }
            entries.push(entry.clone());
        }
        (entries, unlisted)
    }
}

fn folder_entry(path: Name) -> Entry {
    Entry {
        path,
        inode: 0,
        is_folder: true,
    }
}
