//! One stream's hints, in order, and the files that they name.

use std::collections::VecDeque;
use std::ops::Range;

use foldhash::HashMap;

use super::file::File;
use crate::tuning::hints::{MAX_ALIASES, REMEMBERED_FILES};
use crate::{Name, PageSet};

/// A place in the list: a hint by its number, and a byte of that hint's file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub hint: u64,
    pub offset: u64,
}

impl Position {
    pub fn start_of(hint: u64) -> Self {
        Self { hint, offset: 0 }
    }
}

#[derive(Debug)]
pub struct Hint {
    pub file: Name,
    /// It ends at `u64::MAX` while the size of a whole file is unknown.
    pub range: Range<u64>,
    /// How many of its bytes have been read.
    pub read: u64,
}

impl Hint {
    pub fn is_done(&self) -> bool {
        self.read >= length(&self.range)
    }

    pub fn is_sized(&self) -> bool {
        self.range.end != u64::MAX
    }

    /// The part from `offset` on.
    pub fn from(&self, offset: u64) -> Range<u64> {
        self.range.start.max(offset)..self.range.end
    }
}

pub fn length(range: &Range<u64>) -> u64 {
    range.end.saturating_sub(range.start)
}

#[derive(Debug, Default)]
pub struct List {
    /// The number of the oldest hint that is held.
    first: u64,
    hints: VecDeque<Hint>,
    pub files: HashMap<Name, File>,
    /// The probe reports resolved paths. These lead from them to the hinted ones.
    resolved: HashMap<Name, Name>,
    /// The same for files that have not been opened yet, as pairs of prefixes.
    aliases: Vec<(Vec<u8>, Vec<u8>)>,
    unhinted: VecDeque<Name>,
    /// Of the names of files that have hints.
    pub name_bytes: u64,
}

impl List {
    pub fn numbers(&self) -> Range<u64> {
        self.first..self.first + self.hints.len() as u64
    }

    pub fn get(&self, number: u64) -> Option<&Hint> {
        self.hints.get(number.checked_sub(self.first)? as usize)
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut Hint> {
        self.hints.get_mut(number.checked_sub(self.first)? as usize)
    }

    /// What is still to be read from `start` on, with the number of each hint.
    pub fn ahead(&self, start: Position) -> impl Iterator<Item = (u64, &Hint, Range<u64>)> {
        let numbers = start.hint.max(self.first)..self.numbers().end;
        numbers.filter_map(move |number| {
            let hint = self.get(number).filter(|hint| !hint.is_done())?;
            let rest = hint.from(if number == start.hint {
                start.offset
            } else {
                0
            });
            (!rest.is_empty()).then_some((number, hint, rest))
        })
    }

    /// What one more hint for `path` adds to [`Self::name_bytes`].
    pub fn name_cost(&self, path: &Name) -> u64 {
        match self.files.get(path) {
            Some(file) if !file.uses.is_empty() => 0,
            _ => path.as_bytes().len() as u64,
        }
    }

    pub fn push(&mut self, path: Name, range: Range<u64>) {
        self.name_bytes += self.name_cost(&path);
        let number = self.numbers().end;
        let entry = self.files.entry(path);
        let file = entry.key().clone();
        let state = entry.or_default();
        state.uses.push_back(number);
        state.is_sized = false;
        if range.end == u64::MAX {
            // Only opening the file again tells where this hint ends.
            state.requested = PageSet::default();
        }
        self.hints.push_back(Hint {
            file,
            range,
            read: 0,
        });
    }

    /// Cuts the hints for `path` down to the file's size, if any have come since that was done.
    pub fn set_size(&mut self, path: &Name, size: u64) {
        let Some(file) = self.files.get_mut(path).filter(|file| !file.is_sized) else {
            return;
        };
        file.is_sized = true;
        for number in &file.uses {
            let range = &mut self.hints[(number - self.first) as usize].range;
            range.end = range.end.min(size);
        }
    }

    /// Notes that opening `hinted` led to `resolved`.
    pub fn set_resolved(&mut self, hinted: &Name, resolved: &Name) {
        if hinted == resolved
            || self
                .resolved
                .insert(resolved.clone(), hinted.clone())
                .is_some()
        {
            return;
        }
        let (from, to) = (resolved.as_bytes(), hinted.as_bytes());
        let backwards = from
            .rsplit(|&byte| byte == b'/')
            .zip(to.rsplit(|&byte| byte == b'/'));
        let same = backwards.take_while(|(a, b)| a == b && !a.is_empty());
        let common: usize = same.map(|(part, _)| part.len() + 1).sum();
        let prefix = |path: &[u8]| path[..path.len().saturating_sub(common)].to_vec();
        let alias = (prefix(from), prefix(to));
        if common > 0 && self.aliases.len() < MAX_ALIASES && !self.aliases.contains(&alias) {
            self.aliases.push(alias);
        }
    }

    /// The name under which the file that the probe calls `path` was hinted.
    pub fn hinted_name(&self, path: &Name) -> Option<Name> {
        let known = |name: &Name| self.files.contains_key(name);
        let direct = Some(path)
            .filter(|name| known(name))
            .or(self.resolved.get(path));
        direct.cloned().or_else(|| {
            let renamed = self.aliases.iter().filter_map(|(from, to)| {
                Some(Name::new(
                    &[to, path.as_bytes().strip_prefix(&from[..])?].concat(),
                ))
            });
            renamed.into_iter().find(known)
        })
    }

    /// Drops the hints before `number`, and then the oldest ones while they are done. Returns
    /// the files that are forgotten by that.
    pub fn retire(&mut self, number: u64) -> Vec<File> {
        let mut forgotten = Vec::new();
        while let Some(hint) = self
            .hints
            .pop_front_if(|hint| self.first < number || hint.is_done())
        {
            self.first += 1;
            let Some(file) = self.files.get_mut(&hint.file) else {
                continue;
            };
            file.uses.pop_front();
            if file.uses.is_empty() {
                self.name_bytes -= hint.file.as_bytes().len() as u64;
                match file.owned.is_empty() {
                    false => self.unhinted.push_back(hint.file),
                    true => forgotten.extend(self.forget(&hint.file)),
                }
            }
        }
        while self.unhinted.len() > REMEMBERED_FILES {
            let oldest = self.unhinted.pop_front();
            forgotten.extend(oldest.and_then(|name| self.forget(&name)));
        }
        forgotten
    }

    fn forget(&mut self, name: &Name) -> Option<File> {
        self.files.get(name).filter(|file| file.uses.is_empty())?;
        let file = self.files.remove(name)?;
        if let Some(opened) = &file.opened {
            self.resolved.remove(&opened.resolved);
        }
        Some(file)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_opened_file_tells_where_its_linked_folder_leads() {
        let mut list = List::default();
        for name in ["/link/a/1", "/link/b/2"] {
            list.push(name.into(), 0..1);
        }
        list.set_resolved(&"/link/a/1".into(), &"/mnt/data/a/1".into());
        assert_eq!(
            list.hinted_name(&"/mnt/data/b/2".into()),
            Some("/link/b/2".into())
        );
        assert_eq!(list.hinted_name(&"/mnt/data/b/3".into()), None);
    }

    #[test]
    fn retired_hints_leave_nothing_behind() {
        let mut list = List::default();
        for name in ["/a", "/bb", "/a"] {
            list.push(name.into(), 0..1);
        }
        assert_eq!(list.name_bytes, 5);
        list.retire(2);
        assert_eq!((list.numbers(), list.name_bytes), (2..3, 2));
        list.set_size(&"/a".into(), 0);
        list.retire(0);
        assert!(list.files.is_empty() && list.name_bytes == 0);
    }
}
