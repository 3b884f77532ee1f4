//! Evicts a few of the learned pages now and then, as a kernel with full memory does.

use std::fs::File;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use engine::PAGE_BYTES;
use rustix::fs::{Advice, fadvise};

const PAGES: usize = 20;
const PERIOD: Duration = Duration::from_secs(5);

/// Goes on until it is dropped.
pub struct Reclaim(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Reclaim {
    /// Chooses among the pages that `table` names below `root`.
    pub fn start(table: &Path, root: &Path) -> Result<Self> {
        let table = store::table::load(table).context("the service has saved no table")?;
        let mut pages: Vec<(PathBuf, u32)> = Vec::new();
        for step in table.steps() {
            let path = table.file(step.file).path.as_path();
            let numbers = step.action.runs().iter().flat_map(|it| it.start..it.end);
            pages.extend(
                numbers
                    .filter(|_| path.starts_with(root))
                    .map(|it| (path.into(), it)),
            );
        }
        pages.sort();
        pages.dedup();
        ensure!(pages.len() >= PAGES, "the service has learned no pages");
        let (stop, stopped) = mpsc::channel();
        let evict = move || {
            let mut random = fastrand::Rng::with_seed(1);
            while stopped.recv_timeout(PERIOD) == Err(RecvTimeoutError::Timeout) {
                for (path, page) in random.choose_multiple(&pages, PAGES) {
                    let Ok(file) = File::open(path) else { continue };
                    let start = u64::from(*page) * PAGE_BYTES;
                    let _ = fadvise(&file, start, NonZero::new(PAGE_BYTES), Advice::DontNeed);
                }
            }
        };
        Ok(Self(Some((stop, std::thread::spawn(evict)))))
    }
}

impl Drop for Reclaim {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _printed_already = thread.join();
        }
    }
}
