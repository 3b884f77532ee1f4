//! Sequences of records in a nameless scratch file, so that memory does not grow with the input.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Error;

/// Small, because a build traced with `-ff` has a reader for each live process.
const READ_BYTES: usize = 16 << 10;

pub(super) struct Spool {
    file: BufWriter<File>,
    length: u64,
    record: Vec<u8>,
}

impl Spool {
    pub fn new(folder: &Path) -> Result<Self, Error> {
        Ok(Self {
            file: BufWriter::new(tempfile::tempfile_in(folder).map_err(Error::Scratch)?),
            length: 0,
            record: Vec::new(),
        })
    }

    /// Where the next record will go.
    pub fn position(&self) -> u64 {
        self.length
    }

    pub fn push(&mut self, record: &impl Serialize) -> Result<(), Error> {
        self.record.clear();
        postcard::to_io(record, &mut self.record).map_err(garbled)?;
        self.length += self.record.len() as u64;
        self.file.write_all(&self.record).map_err(Error::Scratch)
    }

    /// Ends the writing, and gives the file for [`Run`]s to read.
    pub fn finish(self) -> Result<File, Error> {
        (self.file.into_inner()).map_err(|error| Error::Scratch(error.into_error()))
    }
}

/// Reads the records between two positions.
pub(super) struct Run {
    unread: Range<u64>,
    buffer: Vec<u8>,
    used: usize,
}

impl Run {
    pub fn new(unread: Range<u64>) -> Self {
        Self {
            unread,
            buffer: Vec::new(),
            used: 0,
        }
    }

    pub fn next<T: DeserializeOwned>(&mut self, file: &File) -> Result<Option<T>, Error> {
        loop {
            match postcard::take_from_bytes(&self.buffer[self.used..]) {
                Ok((record, rest)) => {
                    self.used = self.buffer.len() - rest.len();
                    return Ok(Some(record));
                }
                Err(postcard::Error::DeserializeUnexpectedEnd) if self.unread.is_empty() => {
                    return Ok(None);
                }
                Err(postcard::Error::DeserializeUnexpectedEnd) => self.refill(file)?,
                Err(error) => return Err(garbled(error)),
            }
        }
    }

    fn refill(&mut self, file: &File) -> Result<(), Error> {
        self.buffer.drain(..std::mem::take(&mut self.used));
        let kept = self.buffer.len();
        let more = (self.unread.end - self.unread.start).min(READ_BYTES.max(kept) as u64);
        self.buffer.resize(kept + more as usize, 0);
        (file.read_exact_at(&mut self.buffer[kept..], self.unread.start))
            .map_err(Error::Scratch)?;
        self.unread.start += more;
        Ok(())
    }
}

fn garbled(error: postcard::Error) -> Error {
    Error::Scratch(io::Error::other(error))
}
