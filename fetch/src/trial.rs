//! Carries out a [`Trial`]: what does reading a file leave behind for its next reader?

use std::time::{Duration, Instant};

use engine::Pages;
use engine::schedule::{Pass, Trial};
use engine::tuning::schedule::TRIAL_PAGES;

use crate::cache::file::CachedFile;

/// Reads the first of the `missing` pages of `file`, closes it, and reads them again after `look_up`
/// and `open`. Also gives the file as it has been opened anew.
pub fn run<T, C>(
    context: &mut C,
    (file, open_time): (CachedFile, Duration),
    missing: Pages,
    drops_pages_late: bool,
    look_up: impl FnOnce(&mut C) -> Option<T>,
    open: impl FnOnce(&mut C, T) -> Option<CachedFile>,
) -> Option<(Trial, CachedFile)> {
    let pages = missing.chunks(TRIAL_PAGES).next()?;
    let (read, has_all) = read_pages(&file, pages);
    if drops_pages_late {
        file.release(pages);
    }
    // A client may keep a file's data only while somebody has it open.
    drop(file);
    let (found, second_lookup) = timed(|| look_up(context));
    let (file, second_open) = timed(|| open(context, found?));
    let file = file?;
    let second = (!file.missing(pages).is_empty()).then(|| Pass {
        open: second_open,
        read: read_pages(&file, pages).0,
    });
    let trial = Trial {
        pages,
        first: Pass {
            open: open_time,
            read,
        },
        second_lookup,
        second,
        takes_advice: (pages.len() > 1).then_some(has_all),
    };
    Some((trial, file))
}

/// How long the last page took, and whether advice has brought in the others.
fn read_pages(file: &CachedFile, pages: Pages) -> (Duration, bool) {
    file.forgo_readahead();
    let ((), time) = timed(|| {
        file.prefetch(pages);
        file.wait(pages);
    });
    (time, !file.read_missing(pages))
}

pub fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let began = Instant::now();
    (work(), began.elapsed())
}
