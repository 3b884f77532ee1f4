//! Reading the kernel's descriptions of devices.

use std::path::{Path, PathBuf};

pub fn attribute(folder: &Path, name: &str) -> Option<String> {
    let text = std::fs::read_to_string(folder.join(name)).ok()?;
    Some(text.trim().to_owned())
}

/// The folder of the disk that `folder` is, or is a partition of.
pub fn whole_disk(folder: &Path) -> PathBuf {
    match folder.join("partition").exists() {
        true => folder.join(".."),
        false => folder.to_owned(),
    }
}
