//! The inode tables of ext2, ext3 and ext4, as they lie on the block device.
//!
//! The kernel reads inodes 128 KiB at a time, in up to three requests, and only when it gets to
//! them. The inodes of one program lie close together, so a few requests can bring them all.

use std::ops::Range;
use std::os::fd::AsFd;

use engine::schedule::Inode;
use engine::table::Version;
use engine::{Name, PageSet, Pages};
use rustix::fs::FileType;

use super::file::CachedFile;
use super::walk;

/// What ext4 reads around an inode by default.
const WINDOW_BYTES: u64 = 128 << 10;
const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: u64 = 0xef53;
/// Features: descriptors that are spread over the disk, and ones with 64-bit block numbers.
const META_BG: u64 = 0x10;
const WIDE: u64 = 0x80;
/// A group whose inodes have never been written.
const INODE_UNINIT: u64 = 0x1;
/// An inode that holds an extended attribute's value, and is no file.
const EA_INODE: u64 = 0x20_0000;

/// Starts reading up to `most` windows, for the first of `inodes` whose paths are not cached, in
/// requests of up to `largest` pages. Returns a file for each window.
pub fn prefetch(
    volume: &CachedFile,
    inodes: &mut impl Iterator<Item = Inode>,
    most: u32,
    largest: u32,
) -> Option<Vec<Name>> {
    let tables = InodeTables::of(volume)?;
    let (mut seen, mut absent, mut read_for) = (PageSet::default(), PageSet::default(), Vec::new());
    while read_for.len() < most as usize
        && let Some(inode) = inodes.next()
    {
        let is_new = |&window: &Pages| seen.missing(window).next().is_some();
        let window = tables.window(inode.number).filter(is_new);
        let Some(window) = window.filter(|_| !walk::is_cached(&inode.path)) else {
            continue;
        };
        seen.insert(window);
        let missing = volume.missing(window);
        if missing.iter().map(|run| run.len()).sum::<u32>() > window.len() / 2 {
            absent.extend(missing);
            read_for.push(inode.path);
        }
    }
    let requests = absent.runs().iter().flat_map(|run| run.chunks(largest));
    requests.for_each(|pages| volume.prefetch(pages));
    Some(read_for)
}

/// Finds inodes on a volume, by what has been in memory since the mount.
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

    pub(super) fn position(&self, inode: u32) -> Option<u64> {
        self.locate(inode).map(|(position, _)| position)
    }

    /// The byte at which an inode lies, and the part of its table that has been written, if it is in that.
    fn locate(&self, inode: u32) -> Option<(u64, Range<u64>)> {
        let index = u64::from(inode)
            .checked_sub(1)
            .filter(|&index| index < self.inodes)?;
        let (group, within) = (index.checked_div(self.per_group)?, index % self.per_group);
        let at = self.descriptors_at + group * self.descriptor_bytes;
        let descriptor: [u8; 64] = read(&self.volume, at)?;
        let field = |low: usize, high: usize, bytes: usize| {
            let half = |at: usize| little_endian(&descriptor[at..at + bytes]);
            let high = if self.descriptor_bytes > 32 {
                half(high)
            } else {
                0
            };
            high << (8 * bytes) | half(low)
        };
        let written = self.per_group.checked_sub(field(0x1c, 0x32, 2))?;
        let is_written =
            little_endian(&descriptor[0x12..0x14]) & INODE_UNINIT == 0 && within < written;
        let table = field(0x08, 0x28, 4).checked_mul(self.block_bytes)?;
        let end = table.checked_add(written * self.inode_bytes)?;
        is_written.then(|| (table + within * self.inode_bytes, table..end))
    }

    /// Reads an inode, and gives its generation if it is a regular file that may be `version`.
    pub fn generation(&self, inode: u32, version: Version) -> Option<u32> {
        let raw: [u8; 128] = read(&self.volume, self.position(inode)?)?;
        let field = |at: usize, bytes: usize| little_endian(&raw[at..at + bytes]);
        let mtime_s = version.mtime_ns?.div_euclid(1_000_000_000) as u32;
        let is_file = FileType::from_raw_mode(field(0x00, 2) as u32) == FileType::RegularFile
            && field(0x1a, 2) > 0
            && field(0x20, 4) & EA_INODE == 0;
        let is_it = field(0x6c, 4) << 32 | field(0x04, 4) == version.size
            && field(0x10, 4) == u64::from(mtime_s);
        (is_file && is_it).then_some(field(0x64, 4) as u32)
    }

    /// The pages that the kernel would read to get at `inode`.
    fn window(&self, inode: u32) -> Option<Pages> {
        let (position, written) = self.locate(inode)?;
        let window = Pages::covering(position / WINDOW_BYTES * WINDOW_BYTES, WINDOW_BYTES);
        Some(window.intersect(Pages::holding(&written)))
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
    use std::path::Path;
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

    /// An image of several groups, with the files 1 to 600 of as many bytes.
    fn image(kind: &str, block_bytes: u64) -> tempfile::NamedTempFile {
        let (image, tree) = (
            tempfile::NamedTempFile::new().unwrap(),
            tempfile::tempdir().unwrap(),
        );
        for number in 1..=600 {
            let file = File::create(tree.path().join(number.to_string())).unwrap();
            file.set_len(number).unwrap();
            file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(7))
                .unwrap();
        }
        let options = format!("-qF -t {kind} -b {block_bytes} -g 1024 -N 2048 -O ^resize_inode -d");
        run(Command::new("mke2fs")
            .args(options.split(' '))
            .args([tree.path(), image.path()])
            .arg("16M"));
        image
    }

    /// The inode number of `name`, and its block and offset.
    fn locate(image: &Path, name: &str) -> (u32, u64, u64) {
        let said = run(Command::new("debugfs")
            .args(["-R", &format!("imap {name}")])
            .arg(image));
        let after = |word| {
            said.split_once(word)
                .unwrap()
                .1
                .split([' ', ',', '\n'])
                .next()
                .unwrap()
        };
        let offset = u64::from_str_radix(after("offset 0x"), 16).unwrap();
        (
            after("Inode ").parse().unwrap(),
            after("at block ").parse().unwrap(),
            offset,
        )
    }

    #[test]
    fn inodes_are_found_where_debugfs_finds_them() {
        for (kind, block_bytes) in [("ext4", 4096), ("ext4", 1024), ("ext2", 2048)] {
            let image = image(kind, block_bytes);
            let tables = InodeTables::of(image.as_file()).unwrap();
            for name in ["/", "1", "599", "99"] {
                let (inode, block, offset) = locate(image.path(), name);
                let expected = Some(block * block_bytes + offset);
                assert_eq!(
                    tables.position(inode),
                    expected,
                    "{kind} {block_bytes} {name}"
                );
            }
            assert_eq!((tables.window(0), tables.window(u32::MAX)), (None, None));
        }
    }

    #[test]
    fn only_a_written_inode_with_the_learned_size_and_time_is_vouched_for() {
        let image = image("ext4", 4096);
        let tables = InodeTables::of(image.as_file()).unwrap();
        let is = |inode, size, seconds: i64| {
            let mtime_ns = Some(seconds * 1_000_000_000);
            tables
                .generation(inode, Version { size, mtime_ns })
                .is_some()
        };
        let inode = locate(image.path(), "99").0;
        assert!(is(inode, 99, 7));
        assert!(!is(inode, 98, 7) && !is(inode, 99, 8) && !is(inode + 1, 99, 7));
        // The rest of the last group in use, and a group that is not.
        assert_eq!((tables.position(1000), tables.position(2000)), (None, None));
    }

    #[test]
    fn a_window_ends_with_the_written_part_of_its_table() {
        let image = image("ext4", 4096);
        let tables = InodeTables::of(image.as_file()).unwrap();
        let last = (1..2048)
            .rfind(|&inode| tables.position(inode).is_some())
            .unwrap();
        let page = Pages::covering(tables.position(last).unwrap(), 1);
        assert_eq!(tables.window(last).unwrap().end, page.end);
    }

    #[test]
    fn another_file_system_has_no_inode_tables() {
        assert!(InodeTables::of(File::open("/proc/self/exe").unwrap()).is_none());
    }
}
