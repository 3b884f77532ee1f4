//! The links by which `forefetch forget` gets from a service's socket to its state, and back.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf, absolute};

use super::state::State;

/// The link beside the agent's socket, which leads to the state folder of the service behind it.
pub fn state_link(socket: &Path) -> PathBuf {
    socket.with_added_extension("forefetch-state")
}

/// Dropping it removes the links.
pub struct Links([PathBuf; 2]);

impl Links {
    /// The caller holds the state's lock and the agent's socket, so what is there is stale.
    ///
    /// A full disk, or one that cannot hold links, does not keep the service from prefetching.
    pub fn create(state: &State, socket: &Path) -> Self {
        let links = [state.socket_link(), state_link(socket)];
        for (link, target) in links.iter().zip([socket, state.folder()]) {
            let _none_left_over = fs::remove_file(link);
            if let Err(error) = absolute(target).and_then(|target| symlink(target, link)) {
                let link = link.display();
                log::warn!("cannot create {link}: {error}; stop the service before `forget`");
            }
        }
        Self(links)
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        let _removed_by_the_next_start = self.0.each_ref().map(fs::remove_file);
    }
}
