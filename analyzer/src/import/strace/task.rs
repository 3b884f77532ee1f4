//! What the kernel keeps for a task: its descriptors and folders, shared or copied at a fork.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use engine::Name;
use engine::event::{Comm, Flags};

use super::call::{At, Fd, Spawn};
use crate::import::MAX_PATH_BYTES;
use crate::import::text::resolve;

/// An open file, which duplicated and inherited descriptors share.
#[derive(Debug)]
pub(super) struct OpenFile {
    pub path: Name,
    pub flags: Flags,
    pub offset: Cell<u64>,
    /// What `-y` calls it. Old versions say so only from its first use on.
    decorated: RefCell<Option<Vec<u8>>>,
}

#[derive(Clone, Debug)]
struct Descriptor {
    file: Rc<OpenFile>,
    closes_on_exec: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Folders {
    /// Relative to where the trace began, while that is not known.
    pub cwd: Rc<[u8]>,
    /// Empty until a chroot.
    pub root: Rc<[u8]>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Task {
    pub pid: u32,
    pub ppid: u32,
    pub comm: Comm,
    /// Whether the end of its process has been told.
    pub ended: Rc<Cell<bool>>,
    pub folders: Rc<RefCell<Folders>>,
    files: Rc<RefCell<BTreeMap<i32, Descriptor>>>,
}

fn share_or_copy<T: Clone>(part: &Rc<T>, share: bool) -> Rc<T> {
    if share {
        Rc::clone(part)
    } else {
        Rc::new(T::clone(part))
    }
}

impl Task {
    pub fn new(pid: u32, cwd: Vec<u8>) -> Self {
        let folders = Rc::new(RefCell::new(Folders {
            cwd: cwd.into(),
            root: Rc::default(),
        }));
        Self {
            pid,
            folders,
            ..Self::default()
        }
    }

    /// A child that does not share the descriptors gets the lowest `inherited` of them.
    pub fn spawn(&self, child: u32, spawn: Spawn, inherited: usize) -> Self {
        let (pid, ppid) = if spawn.thread {
            (self.pid, self.ppid)
        } else {
            (child, self.pid)
        };
        Self {
            pid,
            ppid,
            comm: self.comm,
            ended: share_or_copy(&self.ended, spawn.thread),
            folders: share_or_copy(&self.folders, spawn.shares_folders),
            files: match spawn.shares_files {
                true => Rc::clone(&self.files),
                false => {
                    let files = self.files.borrow();
                    let lowest = files.iter().take(inherited);
                    let copy = lowest.map(|(&number, it)| (number, it.clone())).collect();
                    Rc::new(RefCell::new(copy))
                }
            },
        }
    }

    pub fn exec(&mut self, program: &[u8]) {
        self.comm = Comm::new(
            program
                .rsplit(|&byte| byte == b'/')
                .next()
                .unwrap_or_default(),
        );
        self.files = share_or_copy(&self.files, false);
        self.files
            .borrow_mut()
            .retain(|_, descriptor| !descriptor.closes_on_exec);
    }

    pub fn open(&self, fd: &Fd, path: Name, flags: Flags, closes_on_exec: bool) -> Rc<OpenFile> {
        let file = Rc::new(OpenFile {
            path,
            flags,
            offset: Cell::new(0),
            decorated: RefCell::new(fd.name.clone()),
        });
        self.install(fd.number, Some(Rc::clone(&file)), closes_on_exec);
        file
    }

    pub fn install(&self, number: i32, file: Option<Rc<OpenFile>>, closes_on_exec: bool) {
        let mut files = self.files.borrow_mut();
        match file {
            Some(file) => files.insert(
                number,
                Descriptor {
                    file,
                    closes_on_exec,
                },
            ),
            None => files.remove(&number),
        };
    }

    /// Closes `first..=last`, or with `on_exec` sets whether the next exec will.
    pub fn close(&self, first: i32, last: i32, on_exec: Option<bool>) {
        let mut files = self.files.borrow_mut();
        let range = first..=last.max(first);
        match on_exec {
            Some(closes) => files
                .range_mut(range)
                .for_each(|(_, fd)| fd.closes_on_exec = closes),
            None => files.extract_if(range, |_, _| true).for_each(drop),
        }
    }

    /// The file behind `fd`. A name from `-y` overrules the table, which misses what `-e` left out.
    pub fn file(&self, fd: &Fd) -> Option<Rc<OpenFile>> {
        let known = self
            .files
            .borrow()
            .get(&fd.number)
            .map(|known| Rc::clone(&known.file));
        let Some(name) = &fd.name else { return known };
        if !name.starts_with(b"/") {
            self.install(fd.number, None, false);
            return None;
        }
        let same = |file: &Rc<OpenFile>| {
            let mut decorated = file.decorated.borrow_mut();
            let decorated = decorated.get_or_insert_with(|| name.clone());
            decorated == name || fd.name_with_mark().as_ref() == Some(decorated)
        };
        known
            .filter(same)
            .or_else(|| Some(self.open(fd, Name::new(name), Flags::empty(), false)))
    }

    /// The path that `at` asks for. It stays relative if its folder is not known.
    pub fn locate(&self, at: &At) -> Vec<u8> {
        let folders = self.folders.borrow();
        let mut path = if at.path.starts_with(b"/") {
            let inside = resolve(b"/", &at.path);
            match folders.root.is_empty() {
                true => inside,
                false => resolve(&folders.root, &inside[1..]),
            }
        } else if at.folder.is_cwd() {
            resolve(&folders.cwd, &at.path)
        } else {
            let folder = self.file(&at.folder);
            resolve(
                folder.as_ref().map_or(b"", |folder| folder.path.as_bytes()),
                &at.path,
            )
        };
        // Relative changes of directory could otherwise make paths grow without end.
        path.truncate(MAX_PATH_BYTES);
        path
    }
}
