//! A stand-in for the FUSE client of a slow server. It has a file under any name.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, UNIX_EPOCH};

use fuser::{
    FileAttr, FileType, Filesystem, ReplyAttr, ReplyData, ReplyDirectory, ReplyEntry, ReplyOpen,
    Request,
};

const PAGE: usize = 4096;
/// Its folder lists so many, named by number.
pub const FILES: usize = 40;

#[derive(Clone, Default)]
pub struct Client {
    pub open_flags: u32,
    pub file_bytes: usize,
    /// How long the server takes for whatever the client does not have.
    pub delay: Duration,
    pub has_cache: bool,
    pub forgets_names: bool,
    pub seen: Arc<Mutex<Seen>>,
}

/// By inode number.
#[derive(Default)]
pub struct Seen {
    pub looked_up: BTreeSet<u64>,
    pub opens: BTreeMap<u64, usize>,
    /// When each page has come from the server, or will.
    arrivals: BTreeMap<(u64, usize), Instant>,
    /// What the server has sent.
    pub bytes: usize,
}

impl Client {
    pub fn served_bytes(&self) -> usize {
        self.seen.lock().unwrap().bytes
    }

    fn attributes(&self, ino: u64) -> FileAttr {
        FileAttr {
            ino,
            size: self.file_bytes as u64,
            blocks: 2048,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: if ino == 1 {
                FileType::Directory
            } else {
                FileType::RegularFile
            },
            perm: 0o755,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

/// Requests wait for the server side by side.
fn answer_at(ready: Instant, reply: impl FnOnce() + Send + 'static) {
    std::thread::spawn(move || {
        std::thread::sleep(ready.saturating_duration_since(Instant::now()));
        reply();
    });
}

impl Filesystem for Client {
    fn lookup(&mut self, _: &Request<'_>, _: u64, name: &OsStr, reply: ReplyEntry) {
        let ino = 2 + name.to_str().unwrap().parse().unwrap_or(0);
        self.seen.lock().unwrap().looked_up.insert(ino);
        let life = Duration::from_secs(if self.forgets_names { 0 } else { 600 });
        let attributes = self.attributes(ino);
        answer_at(
            Instant::now() + self.delay * u32::from(self.forgets_names),
            move || reply.entry(&life, &attributes, 0),
        );
    }

    fn getattr(&mut self, _: &Request<'_>, ino: u64, _: Option<u64>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(600), &self.attributes(ino));
    }

    fn readdir(&mut self, _: &Request<'_>, _: u64, _: u64, from: i64, mut reply: ReplyDirectory) {
        for at in from..FILES as i64 {
            if reply.add(
                2 + at as u64,
                at + 1,
                FileType::RegularFile,
                format!("{at:02}"),
            ) {
                break;
            }
        }
        reply.ok();
    }

    fn open(&mut self, _: &Request<'_>, ino: u64, _: i32, reply: ReplyOpen) {
        *self.seen.lock().unwrap().opens.entry(ino).or_default() += 1;
        reply.opened(0, self.open_flags);
    }

    fn read(
        &mut self,
        _: &Request<'_>,
        ino: u64,
        _: u64,
        offset: i64,
        size: u32,
        _: i32,
        _: Option<u64>,
        reply: ReplyData,
    ) {
        let (start, mut seen) = (offset as usize, self.seen.lock().unwrap());
        let end = (start + size as usize).min(self.file_bytes);
        let (fresh, mut ready) = (Instant::now() + self.delay, Instant::now());
        for page in start / PAGE..end.div_ceil(PAGE) {
            if !self.has_cache || !seen.arrivals.contains_key(&(ino, page)) {
                seen.arrivals.insert((ino, page), fresh);
                seen.bytes += PAGE;
            }
            ready = ready.max(seen.arrivals[&(ino, page)]);
        }
        answer_at(ready, move || {
            reply.data(&vec![0; end.saturating_sub(start)])
        });
    }
}
