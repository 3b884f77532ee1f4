use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::Error;

/// The kernel's limit, with the final NUL.
const PATH_MAX: usize = 4096;

/// One future read: a whole file, or a range of one.
///
/// A relative path is taken from the current directory at the time that the hint is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hint {
    path: PathBuf,
    range: Option<(u64, u64)>,
}

impl Hint {
    /// The file will be read from start to end.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            range: None,
        }
    }

    /// `length` bytes of the file will be read, from `offset` on.
    pub fn range(path: impl Into<PathBuf>, offset: u64, length: u64) -> Self {
        Self {
            path: path.into(),
            range: Some((offset, length)),
        }
    }

    /// The file, as it was named.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn encode(&self) -> Result<String, Error> {
        let bad = || Error::BadPath(self.path.clone());
        let path = std::path::absolute(&self.path).map_err(|_| bad())?;
        let bytes = path.as_os_str().as_bytes();
        if bytes.len() >= PATH_MAX || bytes.contains(&0) {
            return Err(bad());
        }
        let path = path.to_str().map_or_else(|| bytes.into(), Value::from);
        let hint = match self.range {
            None => json!({"path": path}),
            Some((offset, length)) => json!({"path": path, "offset": offset, "length": length}),
        };
        Ok(hint.to_string())
    }
}
