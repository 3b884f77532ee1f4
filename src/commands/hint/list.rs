//! Reading a list of hints, which may still be growing.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use forefetch_hint::Hint;

/// The kernel's limit for a path, with the final NUL.
const PATH_MAX: usize = 4096;
const LONGEST_ENTRY: usize = PATH_MAX + 64;
/// A list in a file up to this size is checked before the command starts.
const CHECKED_BYTES: u64 = 16 << 20;

pub type Batches = Box<dyn Iterator<Item = Result<Vec<Hint>>> + Send>;

pub fn is_standard_input(list: &Path) -> bool {
    list == "-"
}

/// The hints of `files`, then those of `list` as they arrive. They end at the first error.
pub fn batches(files: &[PathBuf], list: Option<&Path>) -> Result<Batches> {
    let files: Vec<Hint> = files.iter().map(Hint::file).collect();
    let first = (!files.is_empty()).then_some(Ok(files)).into_iter();
    let Some(path) = list.map(Path::to_owned) else {
        return Ok(Box::new(first));
    };
    if is_standard_input(&path) {
        let list = List::new(io::stdin(), "standard input".into());
        return Ok(Box::new(first.chain(list)));
    }
    let name = path.display().to_string();
    let context = format!("cannot read the list {name}");
    let metadata = path.metadata().with_context(|| context.clone())?;
    ensure!(!metadata.is_dir(), "{context}: it is a folder");
    let open = move || anyhow::Ok(List::new(File::open(path).context(context)?, name));
    if metadata.is_file() && metadata.len() <= CHECKED_BYTES {
        let checked: Vec<Vec<Hint>> = open()?.collect::<Result<_>>()?;
        return Ok(Box::new(first.chain(checked.into_iter().map(Ok))));
    }
    // Opening a FIFO waits for its writer, which may be the command.
    let later = std::iter::once_with(open).flat_map(|list| -> Batches {
        match list {
            Ok(list) => Box::new(list),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    });
    Ok(Box::new(first.chain(later)))
}

struct List {
    input: Option<Box<dyn Read + Send>>,
    name: String,
    unparsed: Vec<u8>,
    /// NUL or newline, once the first of either has been seen.
    separator: Option<u8>,
    entries: usize,
}

impl List {
    fn new(input: impl Read + Send + 'static, name: String) -> Self {
        // Only a byte-order mark makes it decode. Otherwise names are the bytes that they are.
        let mut decoder = DecodeReaderBytesBuilder::new();
        let input = decoder.utf8_passthru(true).strip_bom(true).build(input);
        Self {
            input: Some(Box::new(input)),
            name,
            unparsed: Vec::new(),
            separator: None,
            entries: 0,
        }
    }

    /// Parses the entries that are complete; all of them at the end of the input.
    fn parse(&mut self, at_end: bool) -> Result<Vec<Hint>> {
        // The decoder hands on the first three bytes alone, too few to tell the separator by.
        if self.separator.is_none() && self.unparsed.len() <= 3 && !at_end {
            return Ok(Vec::new());
        }
        let seen = [0, b'\n', b'\r'].into_iter();
        let mut seen = seen.filter(|&byte| self.unparsed.contains(&byte));
        let seen = seen.find(|&byte| byte != b'\r' || at_end || self.unparsed.len() > PATH_MAX);
        self.separator = self.separator.or(seen);
        let separator = self.separator.unwrap_or(b'\n');
        let mut entries: Vec<&[u8]> = self.unparsed.split(|&byte| byte == separator).collect();
        let unfinished = entries.pop_if(|last| !at_end && last.len() <= LONGEST_ENTRY);
        let mut hints = Vec::new();
        for entry in entries {
            self.entries += 1;
            let hint = parse_entry(entry, separator);
            hints.extend(hint.with_context(|| format!("{}, entry {}", self.name, self.entries))?);
        }
        self.unparsed = unfinished.unwrap_or_default().to_vec();
        Ok(hints)
    }
}

impl Iterator for List {
    type Item = Result<Vec<Hint>>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let read = match self.input.as_mut()?.read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.with_context(|| format!("cannot read {}", self.name)),
            };
            let at_end = matches!(read, Ok(0));
            let hints = read.and_then(|length| {
                self.unparsed.extend(&buffer[..length]);
                self.parse(at_end)
            });
            if at_end || hints.is_err() {
                self.input = None;
            }
            if !hints.as_ref().is_ok_and(Vec::is_empty) {
                return Some(hints);
            }
        }
    }
}

fn parse_entry(entry: &[u8], separator: u8) -> Result<Option<Hint>> {
    let (name, range) = match separator {
        0 => (entry, None),
        _ => split_range(entry.strip_suffix(b"\r").unwrap_or(entry))?,
    };
    ensure!(
        name.len() < PATH_MAX && !name.contains(&0),
        "this cannot be a file's name; give one name a line, or end each with a NUL"
    );
    let path = OsStr::from_bytes(name);
    Ok(match range {
        _ if name.trim_ascii().is_empty() => None,
        None => Some(Hint::file(path)),
        Some([offset, length]) => Some(Hint::range(path, offset, length)),
    })
}

fn split_range(line: &[u8]) -> Result<(&[u8], Option<[u64; 2]>)> {
    // A spreadsheet fills short rows up with empty cells.
    let empty_cells = line.iter().rev().take_while(|&&byte| byte == b'\t').count();
    let line = &line[..line.len() - empty_cells];
    let mut fields = line.rsplitn(3, |&byte| byte == b'\t');
    let number = |field: &[u8]| str::from_utf8(field).ok()?.trim().parse().ok();
    let (Some(length), Some(offset)) = (fields.next(), fields.next()) else {
        return Ok((line, None));
    };
    match (fields.next(), number(offset), number(length)) {
        (Some(name), Some(offset), Some(length)) => Ok((name, Some([offset, length]))),
        _ => bail!(
            "a range is NAME, OFFSET and LENGTH in whole bytes, with tabs between; \
             for names with tabs in them, end each name with a NUL"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &[u8]) -> Result<Vec<Hint>> {
        let list = List::new(io::Cursor::new(text.to_vec()), "list".into());
        Ok(list.collect::<Result<Vec<_>>>()?.concat())
    }

    #[test]
    fn lists_mean_the_same_however_an_editor_saved_them() {
        let expected = [Hint::file("a é"), Hint::range("b", 4096, 10)];
        let text = "\u{feff}a é\r\n\r\nb\t4096\t10\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for list in [
            "a é\nb\t4096\t10".as_bytes(),
            "a é\t\t\rb\t4096\t10\t\r".as_bytes(),
            text.as_bytes(),
            &utf16,
        ] {
            assert_eq!(parse(list).unwrap(), expected);
        }
    }

    #[test]
    fn names_ended_by_nuls_are_taken_as_they_are() {
        let names: [&[u8]; 3] = [b"a\nb", b"c\t1\t2", b"\xff\r"];
        let expected = names.map(|name| Hint::file(OsStr::from_bytes(name)));
        assert_eq!(parse(&names.join(&0)).unwrap(), expected);
    }

    #[test]
    fn names_survive_the_ends_of_reads() {
        let names: Vec<String> = (0..30_000).map(|n| format!("file-{n}")).collect();
        let expected: Vec<Hint> = names.iter().map(Hint::file).collect();
        assert_eq!(parse(names.join("\n").as_bytes()).unwrap(), expected);
    }

    #[test]
    fn a_bad_entry_is_named_by_its_number() {
        for bad in ["b\t-1\t5", "b\t7", "b\t1\t4K", &"b".repeat(1 << 20)] {
            let error = parse(format!("a\n{bad}\n").as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), "list, entry 2");
        }
    }
}
