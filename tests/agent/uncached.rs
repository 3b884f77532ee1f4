//! Reads that the page cache cannot serve, for which a prefetch would only double the work.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, UNIX_EPOCH};

use fuser::consts::FOPEN_KEEP_CACHE;
use fuser::{FileAttr, FileType, Filesystem, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, Request};

use crate::common::{MIB, evict, loaded_bytes, needs_fuse, needs_root};
use crate::end_to_end::{record, train};
use crate::setup::Setup;

#[test]
fn nothing_is_fetched_for_direct_reads_or_for_appending() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = ["plain", "direct", "log"].map(|it| setup.cold_file(it, MIB));
    let script = "cat plain >/dev/null; dd if=direct iflag=direct bs=64k of=/dev/null; : >>log";
    record(&setup, script);
    let events = crate::common::read_trace(&setup.path("trace"));
    let uncached = events
        .iter()
        .filter(|it| it.flags.contains(engine::event::Flags::UNCACHED));
    let inodes: std::collections::BTreeSet<u64> = uncached.filter_map(|it| it.inode).collect();
    assert_eq!(
        inodes,
        files[1..]
            .iter()
            .map(|it| it.metadata().unwrap().ino())
            .collect()
    );
    let _agent = setup.agent(&train(&setup, "auto"));
    files.iter().for_each(|file| evict(file));
    let _launch = setup.launch(script);
    setup.status_when_idle(1);
    assert_eq!(files.each_ref().map(|it| loaded_bytes(it)), [MIB, 0, 0]);
}

/// Has one file under any name, and counts its opens and reads.
#[derive(Default)]
pub struct Server {
    pub open_flags: u32,
    pub opens: Arc<AtomicUsize>,
    pub served_bytes: Arc<AtomicUsize>,
}

fn attributes(ino: u64) -> FileAttr {
    FileAttr {
        ino,
        size: MIB as u64,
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

impl Filesystem for Server {
    fn lookup(&mut self, _: &Request<'_>, _: u64, _: &OsStr, reply: ReplyEntry) {
        reply.entry(&Duration::from_secs(600), &attributes(2), 0);
    }

    fn getattr(&mut self, _: &Request<'_>, ino: u64, _: Option<u64>, reply: ReplyAttr) {
        reply.attr(&Duration::from_secs(600), &attributes(ino));
    }

    fn open(&mut self, _: &Request<'_>, _: u64, _: i32, reply: ReplyOpen) {
        self.opens.fetch_add(1, SeqCst);
        reply.opened(0, self.open_flags);
    }

    fn read(
        &mut self,
        _: &Request<'_>,
        _: u64,
        _: u64,
        _: i64,
        size: u32,
        _: i32,
        _: Option<u64>,
        reply: ReplyData,
    ) {
        self.served_bytes.fetch_add(size as usize, SeqCst);
        reply.data(&vec![0; size as usize]);
    }
}

#[test]
fn a_fuse_file_is_opened_only_if_that_keeps_its_cache() {
    if !needs_root() || !needs_fuse() {
        return;
    }
    for open_flags in [FOPEN_KEEP_CACHE, 0] {
        let (setup, opens) = (Setup::new(), Arc::default());
        let plain = setup.cold_file("plain", MIB);
        std::fs::create_dir(setup.path("mount")).unwrap();
        let server = Server {
            open_flags,
            opens: Arc::clone(&opens),
            ..Server::default()
        };
        let _session = fuser::spawn_mount2(server, setup.path("mount"), &[]).unwrap();
        let script = "cat plain mount/file >/dev/null";
        record(&setup, script);
        let _agent = setup.agent(&train(&setup, "auto"));
        evict(&plain);
        let before = opens.load(SeqCst);
        let _launch = setup.launch(script);
        setup.status_when_idle(1);
        assert_eq!(loaded_bytes(&plain), MIB);
        assert_eq!(opens.load(SeqCst) > before, open_flags == FOPEN_KEEP_CACHE);
    }
}
