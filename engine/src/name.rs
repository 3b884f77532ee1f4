//! File names that are cheap to copy, compare and hash.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::hash::{BuildHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

static HASHER: LazyLock<foldhash::fast::RandomState> = LazyLock::new(Default::default);
static EMPTY: LazyLock<Name> = LazyLock::new(|| Name::new(b""));

/// A path, as the bytes that the kernel knows it by.
///
/// It is hashed once, when it is made. `Display` escapes control characters and bytes that are
/// not UTF-8, so a name is always safe to print.
#[derive(Clone)]
pub struct Name {
    hash: u64,
    bytes: Arc<[u8]>,
}

impl Name {
    pub fn new(bytes: &[u8]) -> Self {
        Self {
            hash: HASHER.hash_one(bytes),
            bytes: bytes.into(),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn as_path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.bytes))
    }

    /// What comes before the last slash.
    pub fn folder(&self) -> &[u8] {
        &self.bytes[..self.bytes.iter().rposition(|&it| it == b'/').unwrap_or(0)]
    }

    /// What comes after it.
    pub fn file_name(&self) -> &[u8] {
        self.bytes
            .rsplit(|&it| it == b'/')
            .next()
            .unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The hash, which is the same for equal names within one process.
    pub fn fingerprint(&self) -> u64 {
        self.hash
    }

    /// The name with U+FFFD in place of bytes that are not UTF-8, and nothing escaped.
    pub fn to_string_lossy(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes)
    }
}

impl Default for Name {
    fn default() -> Self {
        EMPTY.clone()
    }
}

impl From<&str> for Name {
    fn from(text: &str) -> Self {
        Self::new(text.as_bytes())
    }
}

impl From<&Path> for Name {
    fn from(path: &Path) -> Self {
        Self::new(path.as_os_str().as_bytes())
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.hash == other.hash
            && (Arc::ptr_eq(&self.bytes, &other.bytes) || self.bytes == other.bytes)
    }
}

impl Eq for Name {}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.hash);
    }
}

impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes.cmp(&other.bytes)
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&printable(&self.bytes))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// For JSON reports, whose own quoting keeps the name text.
impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(String::deserialize(deserializer)?.as_str().into())
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string_lossy())
    }
}

/// Escapes whatever could move a terminal's cursor or reorder its text.
pub(crate) fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || reorders {
                text.extend(c.escape_default());
            } else {
                text.push(c);
            }
        }
        for byte in chunk.invalid() {
            let _infallible = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_printed_name_cannot_drive_a_terminal() {
        let name = Name::new(b"/a\n\x1b[2J\xff\xe2\x80\xae\xc3\xa9");
        assert_eq!(name.to_string(), "/a\\n\\u{1b}[2J\\xff\\u{202e}é");
    }
}
