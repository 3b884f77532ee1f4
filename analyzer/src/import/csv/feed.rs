//! Between the lines and the CSV reader.

use std::io::{self, Read};

use crate::import::lines::Lines;
use crate::import::text::unquote;
use crate::import::{Error, MAX_LINE_BYTES, Problem};

/// Hands the CSV reader one line at a time, so that each record's line and text are known.
pub(super) struct Feed<'a, 'b> {
    pub lines: &'a mut Lines<'b>,
    /// The text of the record being read, of which `unsent` bytes are still to go.
    pub record: Vec<u8>,
    unsent: usize,
    pub first_line: u64,
    /// Every line is sent with its end, so only a record with an open quote meets the file's.
    pub ended: bool,
    pub failure: Option<Error>,
}

impl<'a, 'b> Feed<'a, 'b> {
    pub fn new(lines: &'a mut Lines<'b>) -> Self {
        Self {
            lines,
            record: Vec::new(),
            unsent: 0,
            first_line: 0,
            ended: false,
            failure: None,
        }
    }

    fn take_line(&mut self) -> Result<(), Error> {
        if self.record.is_empty() {
            self.ended = !self.lines.advance_to_text()?;
            self.first_line = self.lines.number();
        } else if self.record.len() > MAX_LINE_BYTES {
            return Err(self.lines.refuse_at(self.first_line, Problem::Quote));
        } else {
            self.ended = !self.lines.advance()?;
        }
        if !self.ended {
            self.record.extend(self.lines.line());
            self.record.push(b'\n');
            self.unsent = self.lines.line().len() + 1;
        }
        Ok(())
    }

    /// Blanks around a cell are padding, unless they were within its quotes.
    pub fn without_padding<'c>(&self, cell: &'c [u8]) -> &'c [u8] {
        let bare = unquote(cell);
        let tail = cell.rsplit(|&byte| byte == b'"').next().unwrap_or(cell);
        let quoted =
            || memchr::memmem::find(&self.record, &[b"\"", tail, b"\""].concat()).is_some();
        if bare.len() < cell.len() && cell.starts_with(b"/") && quoted() {
            cell
        } else {
            bare
        }
    }
}

impl Read for Feed<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unsent == 0 && self.failure.is_none() {
            self.failure = self.take_line().err();
        }
        let sent = (&self.record[self.record.len() - self.unsent..]).read(buffer)?;
        self.unsent -= sent;
        Ok(sent)
    }
}
