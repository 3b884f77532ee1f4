//! What `/proc` tells of another process of the same user. Nothing here asks a mounted file system.

use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::str::FromStr;

use rustix::process::Pid;

/// Whether `/proc` is mounted, and has the ids that this process goes by.
pub fn is_visible() -> bool {
    let own = fs::read_link("/proc/self");
    own.is_ok_and(|it| it.as_os_str() == &*std::process::id().to_string())
}

/// A file such as `status` or `fdinfo/3`, whose lines each have a key and a colon.
pub struct Fields(String);

impl Fields {
    pub fn read(pid: Pid, name: &str) -> Option<Self> {
        let bytes = fs::read(format!("/proc/{pid}/{name}")).ok()?;
        Some(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    pub fn words(&self, key: &str) -> impl Iterator<Item = &str> {
        let mut lines = self.0.lines();
        let rest = lines.find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        rest.unwrap_or_default().split_ascii_whitespace()
    }

    pub fn first<T: FromStr>(&self, key: &str) -> Option<T> {
        self.words(key).next()?.parse().ok()
    }
}

/// Where a link such as `cwd` or `fd/3` leads, if that is a path.
pub fn link(pid: Pid, name: &str) -> std::io::Result<Option<Vec<u8>>> {
    let target = fs::read_link(format!("/proc/{pid}/{name}"))?;
    Ok(Some(target.into_os_string().into_vec()).filter(|it| it.starts_with(b"/")))
}

pub fn children(pid: Pid) -> Vec<Pid> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).into_iter();
    let lists = (threads.flatten().flatten())
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    let ids = |list: String| -> Vec<Pid> {
        let numbers = list.split_ascii_whitespace().flat_map(str::parse);
        numbers.filter_map(Pid::from_raw).collect()
    };
    lists.flat_map(ids).collect()
}

/// `pid` and all below it, but for this process and its own.
pub fn family(pid: Pid) -> Vec<Pid> {
    let (mut all, mut done, own) = (vec![pid], 0, rustix::process::getpid());
    while let Some(&parent) = all.get(done) {
        all.extend(children(parent).into_iter().filter(|&it| it != own));
        done += 1;
    }
    all
}

/// The paths that it has open for reading.
pub fn open_files(pid: Pid) -> impl Iterator<Item = Vec<u8>> {
    /// A server may have a million sockets.
    const MOST: usize = 256;
    let links = fs::read_dir(format!("/proc/{pid}/fd")).into_iter();
    links.flatten().flatten().take(MOST).filter_map(move |it| {
        // The link has the mode that the file was opened in.
        it.metadata()
            .ok()
            .filter(|it| it.permissions().mode() & 0o400 != 0)?;
        link(pid, &format!("fd/{}", it.file_name().display())).ok()?
    })
}

/// A part of a file in an address space.
#[derive(Debug, PartialEq)]
pub struct Mapping {
    pub addresses: std::ops::Range<u64>,
    pub offset: u64,
    pub path: Vec<u8>,
}

pub fn mappings(pid: Pid) -> Vec<Mapping> {
    let text = fs::read(format!("/proc/{pid}/maps")).unwrap_or_default();
    text.split(|&byte| byte == b'\n')
        .filter_map(mapping)
        .collect()
}

fn mapping(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let [addresses, offset, path] = [fields.next()?, fields.nth(1)?, fields.nth(2)?];
    let path = Some(path.trim_ascii_start()).filter(|it| it.starts_with(b"/"))?;
    let number = |text| u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok();
    let mut ends = addresses.split(|&byte| byte == b'-').map(number);
    Some(Mapping {
        addresses: ends.next()??..ends.next()??,
        offset: number(offset)?,
        path: path.to_vec(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapped_files_name_may_have_any_bytes() {
        let expected = Mapping {
            addresses: 0x7f00..0x8f00,
            offset: 0x2000,
            path: b"/a b/\xff ".to_vec(),
        };
        let line = b"7f00-8f00 r--p 00002000 fe:00 12      /a b/\xff ";
        assert_eq!(mapping(line), Some(expected));
        assert_eq!(mapping(b"7f00-8f00 rw-p 00000000 00:00 0   [heap]"), None);
        assert_eq!(mapping(b"7f00-8f00 rw-p 00000000 00:00 0 "), None);
    }
}
