//! The collector's side of the name ids, and paths put together from a name and some text.

use std::hash::BuildHasher;

use engine::Name;
use probe_ebpf::{NAME_SLOTS, NameRecord, PATH_MAX, flag, name_slot};

/// The kernel keeps one id in a slot, but another processor may still be sending an event with an
/// id that was there before.
const WAYS: usize = 4;
const INTERNED: usize = 8192;
/// Longer paths are rare, and would let the cache grow large.
const LONGEST_INTERNED: usize = 512;

/// What an id stands for.
#[derive(Clone, Default)]
pub(super) struct Known {
    id: u64,
    pub(super) path: Name,
    /// Bits of [`flag`].
    pub(super) flags: u8,
    pub(super) magic: u32,
}

pub(super) struct Names {
    /// The newest id of each slot comes first.
    slots: Vec<[Known; WAYS]>,
    paths: Paths,
}

impl Default for Names {
    fn default() -> Self {
        Self {
            slots: vec![Default::default(); NAME_SLOTS],
            paths: Paths {
                buffer: Vec::new(),
                hasher: Default::default(),
                recent: vec![Name::default(); INTERNED],
            },
        }
    }
}

impl Names {
    pub(super) fn get(&self, id: u64) -> Option<&Known> {
        find(&self.slots, id)
    }

    pub(super) fn learn(&mut self, record: &NameRecord, text: &[u8]) {
        let (mut flags, mut magic) = (record.flags, record.magic);
        if record.parent == 0 {
            self.paths.start(b"");
        } else {
            let Some(parent) = find(&self.slots, record.parent) else {
                return;
            };
            self.paths.start(parent.path.as_bytes());
            (flags, magic) = (flags | parent.flags, parent.magic);
        }
        self.paths.buffer.extend_from_slice(text);
        let path = self.paths.finish(&mut flags);
        let ways = &mut self.slots[name_slot(record.id)];
        let replaced = ways.iter().position(|known| known.id == record.id);
        ways[..=replaced.unwrap_or(WAYS - 1)].rotate_right(1);
        ways[0] = Known {
            id: record.id,
            path,
            flags,
            magic,
        };
    }

    /// The absolute form of `text`, which starts from the directory `base`, and its flags. It is
    /// `likely` itself if that is the same path.
    pub(super) fn asked(&mut self, base: u64, text: &[u8], likely: &Name) -> Option<(Name, u8)> {
        let base = find(&self.slots, base)?;
        self.paths.start(base.path.as_bytes());
        // `..` stays: what it means depends on whether the name before it is a symbolic link.
        for part in text.split(|&byte| byte == b'/') {
            if !matches!(part, b"" | b".") {
                self.paths.buffer.push(b'/');
                self.paths.buffer.extend_from_slice(part);
            }
        }
        let mut flags = base.flags;
        if !likely.is_empty() && self.paths.buffer == likely.as_bytes() {
            return Some((likely.clone(), flags));
        }
        Some((self.paths.finish(&mut flags), flags))
    }
}

fn find(slots: &[[Known; WAYS]], id: u64) -> Option<&Known> {
    slots[name_slot(id)].iter().find(|known| known.id == id)
}

/// Builds paths, and allocates only for one that it has not seen lately.
struct Paths {
    buffer: Vec<u8>,
    hasher: foldhash::fast::RandomState,
    recent: Vec<Name>,
}

impl Paths {
    fn start(&mut self, directory: &[u8]) {
        self.buffer.clear();
        if directory != b"/" {
            self.buffer.extend_from_slice(directory);
        }
    }

    /// A path that no system call would take is cut to its end, and flagged.
    fn finish(&mut self, flags: &mut u8) -> Name {
        let excess = self.buffer.len().saturating_sub(PATH_MAX - 1);
        if excess > 0 {
            *flags |= flag::TRUNCATED;
        }
        let path = match &self.buffer[excess..] {
            b"" => b"/",
            path => path,
        };
        if path.len() > LONGEST_INTERNED {
            return Name::new(path);
        }
        let recent = &mut self.recent[self.hasher.hash_one(path) as usize % INTERNED];
        if recent.as_bytes() != path {
            *recent = Name::new(path);
        }
        recent.clone()
    }
}
