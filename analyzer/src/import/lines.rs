//! From bytes to lines, whatever the encoding and the line ends.
//!
//! UTF-16 becomes UTF-8. All else passes as it is, since a file name is any bytes.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::source::{Origin, head};
use super::{Error, MAX_LINE_BYTES, Problem};

/// How much of a file decides its format.
const SAMPLE_BYTES: usize = 256 << 10;
const BOM: &[u8] = b"\xef\xbb\xbf";

pub(super) struct Lines<'a> {
    pub origin: &'a Origin,
    reader: Box<dyn BufRead + 'a>,
    sample: Vec<u8>,
    /// There is more than the sample.
    long: bool,
    end: u8,
    line: Vec<u8>,
    number: u64,
}

impl<'a> Lines<'a> {
    pub fn new(origin: &'a Origin, reader: &'a mut dyn Read) -> Result<Self, Error> {
        let unreadable = |cause: io::Error| origin.unreadable(cause);
        let start = head(reader, 64).map_err(unreadable)?;
        let encoding = utf16(&start);
        let mut text: Box<dyn Read> = Box::new(Cursor::new(start).chain(reader));
        if encoding.is_some() {
            text = Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(encoding)
                    .build(text),
            );
        }
        let mut sample = head(&mut text, SAMPLE_BYTES).map_err(unreadable)?;
        let old_mac =
            !sample.trim_ascii_end().contains(&b'\n') && sample.trim_ascii_end().contains(&b'\r');
        let end = if old_mac { b'\r' } else { b'\n' };
        let reader = Box::new(BufReader::new(Cursor::new(sample.clone()).chain(text)));
        let long = sample.len() == SAMPLE_BYTES;
        if long {
            sample.truncate(memchr::memrchr(end, &sample).unwrap_or(SAMPLE_BYTES));
        }
        Ok(Self {
            origin,
            reader,
            sample,
            long,
            end,
            line: Vec::new(),
            number: 0,
        })
    }

    /// The first lines that are not blank, without using them up.
    pub fn sample(&self) -> impl Iterator<Item = &[u8]> {
        let lines = self.sample.split(|&byte| byte == self.end);
        lines
            .map(|line| bare(line).trim_ascii())
            .filter(|line| !line.is_empty())
    }

    pub fn is_blank(&self) -> bool {
        !self.long && self.sample().next().is_none()
    }

    /// Moves to the next line, and says whether there is one.
    pub fn advance(&mut self) -> Result<bool, Error> {
        self.line.clear();
        let read = (self.reader.by_ref().take(MAX_LINE_BYTES as u64 + 2))
            .read_until(self.end, &mut self.line)
            .map_err(|cause| self.origin.unreadable(cause))?;
        self.number += u64::from(read > 0);
        let unfinished = read > MAX_LINE_BYTES + 1 && self.line.last() != Some(&self.end);
        if unfinished || self.line().len() > MAX_LINE_BYTES {
            return Err(self.refuse(Problem::LongLine));
        }
        Ok(read > 0)
    }

    /// Moves to the next line that is not blank.
    pub fn advance_to_text(&mut self) -> Result<bool, Error> {
        while self.advance()? {
            if !self.line().trim_ascii().is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn line(&self) -> &[u8] {
        bare(&self.line)
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn refuse(&self, problem: Problem) -> Error {
        self.refuse_at(self.number, problem)
    }

    pub fn refuse_at(&self, line: u64, problem: Problem) -> Error {
        let input = self.origin.name.clone();
        Error::Line {
            input,
            line,
            problem,
        }
    }
}

/// Any line may start with a byte-order mark, in files that were joined. 0x1a ends a DOS file.
fn bare(mut line: &[u8]) -> &[u8] {
    while let Some(rest) = line.strip_prefix(BOM) {
        line = rest;
    }
    while let [rest @ .., b'\n' | b'\r' | 0x1a] = line {
        line = rest;
    }
    line
}

/// Without a mark, UTF-16 shows in that most characters have a zero on the same side.
fn utf16(start: &[u8]) -> Option<&'static Encoding> {
    let mostly = |wanted: fn(&[u8]) -> bool| {
        start.chunks_exact(2).filter(|pair| wanted(pair)).count() * 4 > start.len()
    };
    match start {
        [0xff, 0xfe, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] => Some(UTF_16BE),
        _ if mostly(|pair| matches!(pair, [1..=127, 0])) => Some(UTF_16LE),
        _ if mostly(|pair| matches!(pair, [0, 1..=127])) => Some(UTF_16BE),
        _ => None,
    }
}
