//! The folder that becomes the image.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use engine::Name;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

/// A device's number, and an inode's.
type Identity = (u64, u64);

/// Every name in a tree, relative to it and through no link.
#[derive(Default)]
pub struct Listing {
    /// Each after its parent. The first is `.`, without which a builder makes up the root's mode.
    pub folders: Vec<Name>,
    /// The regular files that the learned names lead to, in their order.
    pub learned: Vec<Name>,
    pub others: Vec<Name>,
}

impl Listing {
    /// Links are followed as they will be in the image, whose root is `tree`.
    pub fn of(tree: &Path, learned: &[Name]) -> Result<Self> {
        let unreadable = |path: &Path| format!("cannot read {}", Name::from(path));
        let flags = OFlags::DIRECTORY | OFlags::PATH | OFlags::CLOEXEC;
        let root =
            rustix::fs::open(tree, flags, Mode::empty()).with_context(|| unreadable(tree))?;
        let mut ranks: HashMap<Identity, usize> = HashMap::new();
        for (rank, name) in learned.iter().enumerate() {
            match store::pack::open_in_root(&root, name.as_path()) {
                Ok(file) => {
                    _ = ranks
                        .entry(identity(&File::from(file).metadata()?))
                        .or_insert(rank)
                }
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => {}
                Err(error) => return Err(error).context(unreadable(&tree.join(name.as_path()))),
            }
        }

        let (mut listing, mut ranked) = (Self::default(), Vec::new());
        listing.folders.push(".".into());
        let mut pending = vec![PathBuf::new()];
        while let Some(folder) = pending.pop() {
            let path = tree.join(&folder);
            let entries = entries(&path).with_context(|| unreadable(&path))?;
            let later = pending.len();
            for (name, status) in entries {
                let path = folder.join(name);
                let name = Name::from(path.as_path());
                if status.is_dir() {
                    listing.folders.push(name);
                    pending.insert(later, path);
                // A builder stores the content under the first of a file's hard links.
                } else if let Some(rank) = ranks
                    .remove(&identity(&status))
                    .filter(|_| status.is_file())
                {
                    ranked.push((rank, name));
                } else {
                    listing.others.push(name);
                }
            }
        }
        ranked.sort_unstable();
        listing.learned = ranked.into_iter().map(|it| it.1).collect();
        Ok(listing)
    }
}

fn identity(status: &Metadata) -> Identity {
    (status.dev(), status.ino())
}

/// By name, so that equal trees give equal images.
fn entries(folder: &Path) -> std::io::Result<Vec<(PathBuf, Metadata)>> {
    let mut entries: Vec<(PathBuf, Metadata)> = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        entries.push((entry.file_name().into(), entry.metadata()?));
    }
    entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}
