//! A CRC-32 of a whole segment, kept in its own footer.
//!
//! The Parquet writer has no page checksums, and a flipped bit often still decompresses. The sum
//! is taken with its own digits as zeros, and then written over them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

pub(super) const KEY: &str = "forefetch.checksum";
pub(super) const BLANK: &str = "crc32:00000000";
const PREFIX: &[u8] = b"crc32:";
const DIGITS: usize = 8;
/// Only a few short fields follow the key-value metadata in a footer.
const TAIL_BYTES: u64 = 1024;

struct Sum {
    position: u64,
    stored: Vec<u8>,
    actual: String,
}

fn compute(file: &File) -> io::Result<Option<Sum>> {
    let length = file.metadata()?.len();
    let tail_start = length.saturating_sub(TAIL_BYTES);
    let mut tail = vec![0; (length - tail_start) as usize];
    file.read_exact_at(&mut tail, tail_start)?;
    let Some(found) = tail
        .windows(BLANK.len())
        .rposition(|text| text.starts_with(PREFIX))
    else {
        return Ok(None);
    };
    let at = found + PREFIX.len();
    let stored = tail[at..at + DIGITS].to_vec();
    tail[at..at + DIGITS].fill(b'0');

    let mut hasher = crc32fast::Hasher::new();
    let mut buffer = vec![0; 128 << 10];
    for start in (0..tail_start).step_by(buffer.len()) {
        let count = (tail_start - start).min(buffer.len() as u64) as usize;
        file.read_exact_at(&mut buffer[..count], start)?;
        hasher.update(&buffer[..count]);
    }
    hasher.update(&tail);
    Ok(Some(Sum {
        position: tail_start + at as u64,
        stored,
        actual: format!("{:08x}", hasher.finalize()),
    }))
}

pub(super) fn stamp(file: &File) -> io::Result<()> {
    let sum = compute(file)?.ok_or_else(|| io::Error::other("the footer has no checksum"))?;
    file.write_all_at(sum.actual.as_bytes(), sum.position)
}

pub(super) fn holds(file: &File) -> io::Result<bool> {
    Ok(compute(file)?.is_some_and(|sum| sum.stored == sum.actual.as_bytes()))
}
