//! Taking one file out of the page cache, for measurements.

use std::os::fd::AsFd;

use engine::{Name, Pages};
use rustix::fs::{Advice, fadvise, fdatasync};

use super::open::Resolved;
use super::residency;
use super::walk::{Follow, Walk};

/// Drops the cached pages of `path`, and returns how many bytes of `watched` stay all the same.
///
/// Gives `None` if no regular file can be opened there.
pub fn evict(path: &Name, watched: &[Pages]) -> Option<u64> {
    let mut walk = Walk {
        root: None,
        follow: Follow::Nobodys,
        may_enter: &mut |_| true,
        may_block: &mut || true,
    };
    let (found, _) = walk.resolve(path.as_bytes()).ok()?;
    let file = (Resolved::new(found).ok()?).reopen(rustix::fs::FileType::RegularFile)?;
    let drop_pages = || {
        let _ = fadvise(&file, 0, None, Advice::DontNeed);
        let cached = |&run: &Pages| {
            let missing = residency::missing(file.as_fd(), run, true);
            run.bytes() - missing.iter().map(|it| it.bytes()).sum::<u64>()
        };
        watched.iter().map(cached).sum()
    };
    match drop_pages() {
        0 => Some(0),
        _ => {
            // Pages that have been changed can go only once they are written.
            let _ = fdatasync(&file);
            Some(drop_pages())
        }
    }
}
