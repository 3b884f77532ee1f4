//! The header of tables and packs: an 8-byte mark, then the format version, the body's length and
//! the body's CRC-32, each a little-endian `u32`.

use std::io::{self, Read};

pub const HEADER_BYTES: usize = 20;

/// One kind of file.
pub struct Format {
    pub mark: &'static [u8; 8],
    /// The version that is written.
    pub version: u32,
    /// A later version, which is the same but for the [evidence](crate::merged) after its body.
    pub with_evidence: Option<u32>,
    pub max_bytes: u64,
}

/// Why some bytes are not of a format.
#[derive(Debug, PartialEq)]
pub enum Fault {
    Foreign,
    Newer(u32),
    Truncated,
    Damaged(&'static str),
    TooLarge,
}

impl Format {
    /// Fills in the header, for which `bytes` begin with room.
    pub fn seal(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        let (header, body) = bytes.split_at_mut(HEADER_BYTES);
        let length = u32::try_from(body.len()).unwrap_or(u32::MAX);
        let fields = [self.version, length, crc32fast::hash(body)].map(u32::to_le_bytes);
        header.copy_from_slice(&[self.mark, fields.as_flattened()].concat());
        bytes
    }

    /// Reads as much as [`Self::body`] needs, so that a huge foreign file is refused unread.
    pub fn read(&self, mut file: impl Read) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (file.by_ref().take(HEADER_BYTES as u64)).read_to_end(&mut bytes)?;
        if let Ok((length, _)) = self.header(&bytes) {
            bytes.reserve_exact(length + 1);
            file.take(length as u64 + 1).read_to_end(&mut bytes)?;
        }
        Ok(bytes)
    }

    /// What follows the header, if that is whole.
    pub fn body<'a>(&self, bytes: &'a [u8]) -> Result<&'a [u8], Fault> {
        let (length, checksum) = self.header(bytes)?;
        let evidence = self.evidence(bytes).map(<[u8]>::len);
        let body = &bytes[HEADER_BYTES..bytes.len() - evidence.unwrap_or(0)];
        if body.len() < length || evidence == Some(0) {
            return Err(Fault::Truncated);
        }
        if body.len() > length || crc32fast::hash(body) != checksum {
            return Err(Fault::Damaged("wrong checksum"));
        }
        Ok(body)
    }

    /// What follows the body, in the version that has evidence.
    pub fn evidence<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (length, _) = self.header(bytes).ok()?;
        let rest = bytes.get(HEADER_BYTES + length..);
        rest.filter(|_| self.with_evidence == Some(self.version_of(bytes)))
    }

    /// Changes sealed `bytes` to that version.
    pub fn announce_evidence(&self, bytes: &mut [u8]) {
        bytes[self.mark.len()..][..4].copy_from_slice(&self.newest().to_le_bytes());
    }

    pub fn newest(&self) -> u32 {
        self.with_evidence.unwrap_or(self.version)
    }

    /// The version of `bytes`, which [`Self::body`] has accepted.
    pub fn version_of(&self, bytes: &[u8]) -> u32 {
        let field = bytes[self.mark.len()..].first_chunk();
        field.map_or(0, |it| u32::from_le_bytes(*it))
    }

    /// The body's length and checksum.
    fn header(&self, bytes: &[u8]) -> Result<(usize, u32), Fault> {
        let Some(rest) = bytes.strip_prefix(self.mark) else {
            let cut_short = !bytes.is_empty() && self.mark.starts_with(bytes);
            return Err(if cut_short {
                Fault::Truncated
            } else {
                Fault::Foreign
            });
        };
        let Some(fields) = rest.as_chunks::<4>().0.first_chunk::<3>() else {
            return Err(Fault::Truncated);
        };
        match fields.map(u32::from_le_bytes) {
            [0, ..] => Err(Fault::Damaged("no format version")),
            [version, ..] if version > self.newest() => Err(Fault::Newer(version)),
            [_, length, _] if u64::from(length) > self.max_bytes => Err(Fault::TooLarge),
            [_, length, checksum] => Ok((length as usize, checksum)),
        }
    }
}
