//! Keeps a FUSE server from making one chunk of a file several times over.
//!
//! A lazily pulled image downloads and unpacks a whole chunk for each read of it that finds it
//! missing. So the first request for a chunk goes alone, and the others follow once it is answered.
//! An overlay may have such a layer without showing it, so this holds for all stacked files.

use std::sync::{Arc, LazyLock, Mutex, OnceLock};
use std::time::Instant;

use engine::Pages;
use engine::schedule::Identity;
use engine::tuning::runtime::{CHUNK_LIFE, CHUNK_PAGES};
use engine::tuning::schedule::READAHEAD_PAGES;
use foldhash::HashMap;

use super::file::CachedFile;
use crate::sync::lock;

/// Is set when the chunk's first request has been answered.
type Answered = Arc<OnceLock<()>>;

#[derive(Default)]
struct Chunks {
    /// By device, inode and number.
    known: HashMap<(u64, u64, u32), Answered>,
    emptied: Option<Instant>,
}

/// Workers that are processes share this memory too.
static CHUNKS: LazyLock<Mutex<Chunks>> = LazyLock::new(Mutex::default);

/// Returns once a request has been answered for the chunk in which each range begins.
pub fn prime<'a>(ranges: impl Iterator<Item = (Identity, &'a CachedFile, Pages)>) {
    let (mut own, mut others) = (Vec::new(), Vec::new());
    for (identity, file, pages) in ranges {
        let mut chunks = lock(&CHUNKS);
        if chunks.emptied.is_none_or(|it| it.elapsed() >= CHUNK_LIFE) {
            *chunks = Chunks {
                emptied: Some(Instant::now()),
                ..Chunks::default()
            };
        }
        let key = (identity.device, identity.inode, pages.start / CHUNK_PAGES);
        match chunks.known.get(&key) {
            Some(answered) => others.push(Arc::clone(answered)),
            None => own.push((
                file,
                pages,
                Arc::clone(chunks.known.entry(key).or_default()),
            )),
        }
    }
    let first = |pages: Pages| pages.chunks(READAHEAD_PAGES).next().unwrap_or(pages);
    own.iter()
        .for_each(|(file, pages, _)| file.prefetch(first(*pages)));
    for (file, pages, answered) in own {
        file.wait(first(pages));
        answered.get_or_init(|| ());
    }
    others.iter().for_each(|answered| *answered.wait());
}
