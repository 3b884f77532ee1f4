//! The block device below an ext2, ext3 or ext4 mount, whose page cache holds its metadata.
//!
//! The kernel reads inodes 128 KiB at a time, in up to three requests, and only when it gets to
//! them. The inodes of one program lie close together, so a few requests can bring them all.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags};
use store::Pages;

use super::CachedFile;
use crate::mounts::Mount;

/// What ext4 reads around an inode by default.
const WINDOW_BYTES: u64 = 128 << 10;
const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: u64 = 0xef53;
/// Features: descriptors that are spread over the disk, and ones with 64-bit block numbers.
const META_BG: u64 = 0x10;
const WIDE: u64 = 0x80;

#[derive(Debug)]
pub struct Volume {
    node: PathBuf,
    number: String,
}

impl Volume {
    pub fn of(mount: &Mount) -> Option<Self> {
        ["ext2", "ext3", "ext4"]
            .contains(&mount.kind.as_str())
            .then_some(())?;
        let folder = Path::new("/sys/dev/block")
            .join(&mount.device)
            .read_link()
            .ok()?;
        Some(Self {
            node: Path::new("/dev").join(folder.file_name()?),
            number: mount.device.clone(),
        })
    }

    /// Opens it for reading, if the node is this very device and the agent may.
    pub fn open(&self) -> Option<CachedFile> {
        let node = rustix::fs::lstat(&self.node).ok()?;
        let number = format!(
            "{}:{}",
            rustix::fs::major(node.st_rdev),
            rustix::fs::minor(node.st_rdev)
        );
        (FileType::from_raw_mode(node.st_mode) == FileType::BlockDevice && number == self.number)
            .then_some(())?;
        let flags = OFlags::RDONLY | OFlags::NOATIME | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = CachedFile::new(
            rustix::fs::open(&self.node, flags, Mode::empty()).ok()?,
            false,
        );
        file.forgo_readahead();
        Some(file)
    }
}

/// Finds inodes on a volume. All that it reads has been in memory since the mount.
#[derive(Debug)]
pub struct InodeTables<F> {
    volume: F,
    inodes: u64,
    per_group: u64,
    inode_bytes: u64,
    block_bytes: u64,
    descriptors_at: u64,
    descriptor_bytes: u64,
}

impl<F: AsFd> InodeTables<F> {
    pub fn of(volume: F) -> Option<Self> {
        let superblock: [u8; 256] = read(&volume, SUPERBLOCK_AT)?;
        let field = |at: usize, bytes: usize| little_endian(&superblock[at..at + bytes]);
        let features = field(0x60, 4);
        let is_known = field(0x38, 2) == MAGIC && features & META_BG == 0 && field(0x18, 4) <= 6;
        let block_bytes = is_known.then(|| 1024 << field(0x18, 4))?;
        Some(Self {
            inodes: field(0x00, 4),
            per_group: field(0x28, 4),
            inode_bytes: field(0x58, 2).max(128),
            block_bytes,
            descriptors_at: (SUPERBLOCK_AT / block_bytes + 1) * block_bytes,
            descriptor_bytes: if features & WIDE == 0 {
                32
            } else {
                field(0xfe, 2)
            },
            volume,
        })
    }

    /// The byte at which an inode lies, if the file system has that number.
    fn position(&self, inode: u32) -> Option<u64> {
        let index = u64::from(inode)
            .checked_sub(1)
            .filter(|&index| index < self.inodes)?;
        let group = index.checked_div(self.per_group)?;
        let descriptor: [u8; 44] = read(
            &self.volume,
            self.descriptors_at + group * self.descriptor_bytes,
        )?;
        let high = if self.descriptor_bytes > 32 {
            little_endian(&descriptor[0x28..])
        } else {
            0
        };
        let table =
            (high << 32 | little_endian(&descriptor[0x08..0x0c])).checked_mul(self.block_bytes)?;
        table.checked_add(index % self.per_group * self.inode_bytes)
    }

    /// The pages that the kernel would read to get at `inode`.
    pub fn window(&self, inode: u32) -> Option<Pages> {
        Some(Pages::covering(
            self.position(inode)? / WINDOW_BYTES * WINDOW_BYTES,
            WINDOW_BYTES,
        ))
    }
}

fn read<const N: usize>(volume: impl AsFd, at: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    (rustix::io::pread(volume, &mut bytes, at) == Ok(N)).then_some(bytes)
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |value, &byte| value << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::process::Command;

    use super::*;

    fn run(command: &mut Command) -> String {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        let output = command
            .env("PATH", path)
            .output()
            .expect("this test needs e2fsprogs");
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[test]
    fn inodes_are_found_where_debugfs_finds_them() {
        let image = tempfile::NamedTempFile::new().unwrap();
        for (kind, block_bytes) in [("ext4", 4096), ("ext4", 1024), ("ext2", 2048)] {
            let size = block_bytes.to_string();
            run(Command::new("mke2fs")
                .args([
                    "-qF",
                    "-t",
                    kind,
                    "-b",
                    &size,
                    "-g",
                    "1024",
                    "-N",
                    "4096",
                    "-O",
                    "^resize_inode",
                ])
                .arg(image.path())
                .arg("16M"));
            let tables = InodeTables::of(File::open(image.path()).unwrap()).unwrap();
            for inode in [2, 1500, 4000] {
                let said = run(Command::new("debugfs")
                    .args(["-R", &format!("imap <{inode}>")])
                    .arg(image.path()));
                let (block, offset) = said
                    .split_once("located at block ")
                    .unwrap()
                    .1
                    .split_once(", offset 0x")
                    .unwrap();
                let expected = block.parse::<u64>().unwrap() * block_bytes
                    + u64::from_str_radix(offset.trim(), 16).unwrap();
                assert_eq!(
                    tables.position(inode),
                    Some(expected),
                    "{kind} {block_bytes} {inode}"
                );
            }
            assert_eq!((tables.window(0), tables.window(u32::MAX)), (None, None));
        }
    }

    #[test]
    fn another_file_system_has_no_inode_tables() {
        assert!(InodeTables::of(File::open("/proc/self/exe").unwrap()).is_none());
    }
}
