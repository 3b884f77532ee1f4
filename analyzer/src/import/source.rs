//! From an argument to the files in it: folders, archives and compression are taken apart.

use std::fs::{self, File};
use std::io::{self, BufReader, Cursor, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use engine::Name;

use super::Error;

/// A tar of compressed files, itself compressed, has three. A file can be made to have no end of them.
const MAX_LAYERS: usize = 6;
const TAR_BLOCK: usize = 512;

/// Where some bytes came from.
#[derive(Clone, Debug)]
pub(super) struct Origin {
    pub name: Name,
    /// It was found in a folder or an archive, which may hold other things too.
    pub found: bool,
}

impl Origin {
    pub fn unreadable(&self, cause: io::Error) -> Error {
        let input = self.name.clone();
        Error::Read { input, cause }
    }
}

type Visit<'a> = dyn FnMut(&Origin, &mut dyn Read) -> Result<(), Error> + 'a;

/// Calls `visit` with the plain content of each file in `input`; `-` is standard input.
pub(super) fn each_file(input: &Path, visit: &mut Visit) -> Result<(), Error> {
    if input != Path::new("-") {
        return walk(input, false, visit);
    }
    let origin = Origin {
        name: "standard input".into(),
        found: false,
    };
    unpack(&origin, &mut io::stdin().lock(), 0, visit)
}

fn walk(path: &Path, found: bool, visit: &mut Visit) -> Result<(), Error> {
    let name = path.into();
    let origin = Origin { name, found };
    if !path.is_dir() {
        let mut file = File::open(path).map_err(|cause| origin.unreadable(cause))?;
        return unpack(&origin, &mut file, 0, visit);
    }
    let entries = entries(path).map_err(|cause| origin.unreadable(cause))?;
    entries.iter().try_for_each(|path| walk(path, true, visit))
}

/// The files and folders in `folder`, `t.9` before `t.10`. A FIFO could block, and a link to a
/// folder could loop, so both are left out.
fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() || entry.path().is_file() {
            paths.push(entry.path());
        }
    }
    paths.sort_by_cached_key(|path| {
        let (stem, number) = numbered(path.as_os_str().as_bytes());
        (stem.to_vec(), number, path.clone())
    });
    Ok(paths)
}

/// Splits `trace.123` or `trace.123.gz` into `trace` and 123.
pub(super) fn numbered(name: &[u8]) -> (&[u8], Option<u32>) {
    let plain = [&b".gz"[..], b".xz", b".zst", b".bz2"]
        .iter()
        .find_map(|ending| name.strip_suffix(*ending))
        .unwrap_or(name);
    let split = memchr::memrchr(b'.', plain)
        .and_then(|dot| Some((&plain[..dot], super::text::number(&plain[dot + 1..])?)));
    split.map_or((name, None), |(stem, number)| (stem, Some(number)))
}

/// Reads up to `most` bytes: fewer only at the end of the input.
pub(super) fn head(reader: &mut dyn Read, most: usize) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(most as u64).read_to_end(&mut head)?;
    Ok(head)
}

/// Goes by content, since standard input has no name and names can be wrong.
fn unpack(
    origin: &Origin,
    reader: &mut dyn Read,
    layers: usize,
    visit: &mut Visit,
) -> Result<(), Error> {
    if layers > MAX_LAYERS {
        return Err(Error::Foreign {
            input: origin.name.clone(),
            why: "has more than 6 layers of archives and compression; unpack it first",
        });
    }
    let unreadable = |cause| origin.unreadable(cause);
    let head = head(reader, TAR_BLOCK).map_err(unreadable)?;
    let mut whole = BufReader::new(Cursor::new(&head).chain(reader));
    let plain: Box<dyn Read> = match head[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(whole)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new(whole, true)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(whole).map_err(unreadable)?)
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => {
            Box::new(bzip2::bufread::MultiBzDecoder::new(whole))
        }
        _ if matches!(head.get(257..263), Some(b"ustar\0" | b"ustar ")) => {
            return members(origin, &mut whole, layers, visit);
        }
        _ => return visit(origin, &mut whole),
    };
    unpack(origin, &mut Unpacked(plain), layers + 1, visit)
}

fn members(
    origin: &Origin,
    reader: &mut dyn Read,
    layers: usize,
    visit: &mut Visit,
) -> Result<(), Error> {
    let unreadable = |cause| origin.unreadable(cause);
    let mut archive = tar::Archive::new(reader);
    for member in archive.entries().map_err(unreadable)? {
        let mut member = member.map_err(unreadable)?;
        if member.header().entry_type().is_file() {
            let name = Name::new(&[origin.name.as_bytes(), b"/", &member.path_bytes()].concat());
            unpack(
                &Origin { name, found: true },
                &mut member,
                layers + 1,
                visit,
            )?;
        }
    }
    // The checksum of a compressed archive comes after its last member.
    io::copy(archive.into_inner(), &mut io::sink()).map_err(unreadable)?;
    Ok(())
}

/// Says what a decompressor's terse errors mean.
struct Unpacked<R>(R);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            let message = format!("its compressed data is damaged or cut short ({error})");
            io::Error::new(error.kind(), message)
        })
    }
}
