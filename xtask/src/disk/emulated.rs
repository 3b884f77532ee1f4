//! A FUSE file that passes the reads of an image to a model of a disk, which answers each in its time.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{
    BackgroundSession, FileAttr, FileType, Filesystem, KernelConfig, ReplyAttr, ReplyData,
    ReplyWrite,
};

use crate::guard::{Mount, Scratch};

#[derive(Debug)]
pub struct Request {
    pub bytes: Range<u64>,
    pub arrived_s: f64,
}

/// The model's side of the file.
pub struct Reads {
    /// It ends when the file is unmounted.
    pub arrivals: Receiver<(Request, ReplyData)>,
    pub disk_bytes: u64,
    image: File,
    began: Instant,
}

impl Reads {
    /// The time until `time_s` on the clock of the requests.
    pub fn until(&self, time_s: f64) -> Duration {
        Duration::from_secs_f64(time_s).saturating_sub(self.began.elapsed())
    }

    pub fn answer_at(&self, done_s: f64, request: &Request, reply: ReplyData) {
        let mut data: Vec<u8> = vec![0; (request.bytes.end - request.bytes.start) as usize];
        let read = self.image.read_at(&mut data, request.bytes.start);
        std::thread::sleep(self.until(done_s));
        match read {
            Ok(length) => reply.data(&data[..length]),
            Err(_) => reply.error(libc::EIO),
        }
    }
}

pub struct Server {
    mount: Mount,
    _session: BackgroundSession,
    _scratch: Scratch,
}

impl Server {
    pub fn start(
        image: &Path,
        writable: bool,
        model: impl FnOnce(&Reads) + Send + 'static,
    ) -> Result<Self> {
        let scratch = Scratch::new()?;
        let point = scratch.join("disk");
        File::create(&point)?;
        let image = File::options().read(true).write(writable).open(image)?;
        let (bytes, began) = (image.metadata()?.len(), Instant::now());
        let (requests, arrivals) = mpsc::channel();
        let reads = Reads {
            arrivals,
            disk_bytes: bytes,
            image: image.try_clone()?,
            began,
        };
        std::thread::spawn(move || model(&reads));
        let disk = DiskFile {
            image,
            bytes,
            began,
            requests,
        };
        Ok(Self {
            mount: Mount::adopt(&point),
            _session: fuser::spawn_mount2(disk, &point, &[]).context("cannot mount FUSE")?,
            _scratch: scratch,
        })
    }

    pub fn file(&self) -> PathBuf {
        self.mount.path().to_owned()
    }
}

struct DiskFile {
    image: File,
    bytes: u64,
    began: Instant,
    requests: Sender<(Request, ReplyData)>,
}

impl Filesystem for DiskFile {
    /// Without these the kernel would pass on one read at a time, and there would be no queue.
    fn init(&mut self, _: &fuser::Request<'_>, config: &mut KernelConfig) -> Result<(), i32> {
        (config.add_capabilities(fuser::consts::FUSE_ASYNC_DIO)).map_err(|_| libc::ENOSYS)?;
        config.set_max_background(1024).map_err(|_| libc::EINVAL)?;
        Ok(())
    }

    fn getattr(&mut self, _: &fuser::Request<'_>, ino: u64, _: Option<u64>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.bytes,
            blocks: self.bytes / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        };
        reply.attr(&Duration::from_secs(86_400), &attributes);
    }

    fn read(
        &mut self,
        _: &fuser::Request<'_>,
        _inode: u64,
        _handle: u64,
        offset: i64,
        size: u32,
        _flags: i32,
        _lock_owner: Option<u64>,
        reply: ReplyData,
    ) {
        let request = Request {
            bytes: offset as u64..offset as u64 + u64::from(size),
            arrived_s: self.began.elapsed().as_secs_f64(),
        };
        // A reply that is dropped answers with an error.
        let _ = self.requests.send((request, reply));
    }

    fn write(
        &mut self,
        _: &fuser::Request<'_>,
        _inode: u64,
        _handle: u64,
        offset: i64,
        data: &[u8],
        _write_flags: u32,
        _flags: i32,
        _lock_owner: Option<u64>,
        reply: ReplyWrite,
    ) {
        match self.image.write_all_at(data, offset as u64) {
            Ok(()) => reply.written(data.len() as u32),
            Err(_) => reply.error(libc::EIO),
        }
    }
}
