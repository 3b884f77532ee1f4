//! Trials on a mount outside any launch, for `doctor`.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use engine::schedule::{DeviceId, Ways};
use engine::tuning::schedule::{TRIAL_PAGES, TRIALS};
use engine::user::View;
use engine::{PAGE_BYTES, Pages, table};

use super::gate::{Access, Admitted, Gate, Opener};
use super::open::HANDLE;
use super::root::Root;
use super::walk::Place;
use crate::mounts::Mount;
use crate::trial::{self, timed};

/// How many names are looked at in the search for files, and among how many files it chooses.
const MOST_NAMES: usize = 2000;
const ENOUGH_FILES: usize = 100;

/// The id of the mount that holds `path`.
pub fn mount_id(path: &Path) -> io::Result<u64> {
    Ok(Place::of(handle(path)?)?.mount)
}

/// Tries a few files at or below `path`, with the caller's own rights. Each loses a few cached pages.
pub fn try_files(path: &Path, mount: &Mount) -> io::Result<Ways> {
    let (mut files, mut ways) = (find_files(path)?, Ways::default());
    let access = Access::Root(Root::open(Path::new("/"))?, DeviceId::default());
    let mut opener = Opener::new(Gate::default(), access, true);
    // The client's cache may have those that were tried the last time.
    let mut random = fastrand::Rng::new();
    random.shuffle(&mut files);
    let tried = files.iter().filter_map(|path| {
        let file = table::File::unversioned(path.as_path().into());
        let look_up = |it: &mut Opener| it.find(&file, View::default(), &mut || true).ok();
        let open = |it: &mut Opener, found: Admitted| it.open_file(&found, true);
        let found = look_up(&mut opener)?;
        let all = Pages::covering(0, found.resolved.version().size);
        let start = random.u32(..=all.end.saturating_sub(TRIAL_PAGES));
        let pages = all.intersect(Pages::new(start, start + TRIAL_PAGES));
        let (file, open_time) = timed(|| open(&mut opener, found));
        let file = file?;
        file.release(pages);
        let missing = *file.missing(pages).first()?;
        trial::run(
            &mut opener,
            (file, open_time),
            missing,
            mount.drops_pages_late,
            look_up,
            open,
        )
    });
    (tried.take(2 * TRIALS - 1)).for_each(|(trial, _)| ways.record(trial));
    Ok(ways)
}

fn handle(path: &Path) -> io::Result<File> {
    Ok(rustix::fs::open(path, HANDLE, rustix::fs::Mode::empty())?.into())
}

/// Files of several pages on the mount of `top`, the nearest first.
fn find_files(top: &Path) -> io::Result<Vec<PathBuf>> {
    let (mount, mut files) = (mount_id(top)?, Vec::new());
    let mut names = VecDeque::from([top.canonicalize()?]);
    for _ in 0..MOST_NAMES {
        let Some(path) = names.pop_front().filter(|_| files.len() < ENOUGH_FILES) else {
            break;
        };
        match path.symlink_metadata() {
            Ok(it) if it.is_symlink() || mount_id(&path).ok() != Some(mount) => {}
            Ok(it) if it.is_dir() => {
                let entries = fs::read_dir(path).into_iter().flatten().flatten();
                names.extend(entries.take(ENOUGH_FILES).map(|it| it.path()));
            }
            Ok(it) if it.is_file() && it.len() > PAGE_BYTES => files.push(path),
            _ => {}
        }
    }
    Ok(files)
}
