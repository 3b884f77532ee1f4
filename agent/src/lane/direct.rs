//! Opens files by their inode numbers, while other threads are still walking to them.
//!
//! A cold path takes a dozen requests, one after the other, and the device would idle meanwhile.

use std::sync::Arc;

use super::watch::Watch;
use super::{Shared, prepare, worker};
use crate::cache::by_inode::Opener;

/// Goes on for as long as there are such files and room for their pieces.
pub(super) fn open_all(shared: &Arc<Shared>) {
    let volume = shared.volume();
    let opener = volume.as_deref().and_then(Opener::new);
    loop {
        let Some((place, mut job)) = shared.state().queue.take_direct() else {
            return;
        };
        // A device's first inode is read by itself, to time it.
        let is_gauged = shared.state().device.is_gauged();
        let watch = (!is_gauged).then(|| Watch::start(shared));
        if is_gauged {
            super::inodes::preload(shared, &job);
            worker::recruit(shared, shared.state());
        }
        let handle = opener.as_ref().and_then(|opener| opener.open(&job.file));
        watch.map(|watch| watch.stop(shared));
        let Some(handle) = handle else {
            job.file.inode = None;
            shared.state().queue.enter(place, job);
            continue;
        };
        let pieces = prepare::pieces(shared, place, job, &handle);
        let mut state = shared.state();
        state.queue.add_pieces(pieces);
        if state.closed {
            return;
        }
    }
}
