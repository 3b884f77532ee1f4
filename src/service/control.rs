//! The socket in the state folder by which `forefetch forget` reaches a running service.
//!
//! A request is `forget` and each name, all ended by NUL. The answer is one JSON value.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use engine::Name;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::forget::{Removed, Subject};
use super::state::State;

const SOCKET: &str = "control.sock";
const VERB: &[u8] = b"forget\0";
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(2);

/// A socket's address holds 107 bytes, so the folder is named by its descriptor.
fn with_address<T>(
    state: &State,
    act: impl FnOnce(&Path) -> std::io::Result<T>,
) -> std::io::Result<T> {
    let folder = File::open(state.folder())?;
    act(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).as_ref())
}

/// A link beside the agent's socket, which leads to the state folder of the service behind it.
pub fn signpost(agent_socket: &Path) -> PathBuf {
    agent_socket.with_added_extension("forefetch-state")
}

pub struct Control {
    listener: Option<UnixListener>,
    made: [PathBuf; 2],
}

impl Control {
    /// The caller holds the state's lock and the agent's socket, so what is there is stale.
    ///
    /// A full disk, or one that cannot hold sockets, does not keep the service from prefetching.
    pub fn open(state: &State, agent_socket: &Path) -> Self {
        let made = [state.folder().join(SOCKET), signpost(agent_socket)];
        let _none_left_over = made.each_ref().map(fs::remove_file);
        let listener = std::path::absolute(state.folder())
            .and_then(|folder| std::os::unix::fs::symlink(folder, &made[1]))
            .and_then(|()| with_address(state, |address| UnixListener::bind(address)))
            .inspect_err(|error| {
                let socket = made[0].display();
                log::warn!("cannot listen on {socket}: {error}; stop the service before `forget`");
            });
        Self {
            listener: listener.ok(),
            made,
        }
    }

    /// The next connection from root or from the service's own user.
    pub async fn accept(&self) -> Request {
        let Some(listener) = &self.listener else {
            return std::future::pending().await;
        };
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(PATIENCE).await;
                continue;
            };
            let trusted = [0, rustix::process::geteuid().as_raw()];
            if stream
                .peer_cred()
                .is_ok_and(|peer| trusted.contains(&peer.uid()))
            {
                return Request(stream);
            }
        }
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let _removed_by_the_next_start = self.made.each_ref().map(fs::remove_file);
    }
}

pub struct Request(UnixStream);

impl Request {
    pub async fn read(&mut self) -> Result<Subject> {
        let mut bytes = Vec::new();
        let mut limited = (&mut self.0).take(MAX_REQUEST_BYTES);
        tokio::time::timeout(PATIENCE, limited.read_to_end(&mut bytes)).await??;
        let names = bytes
            .strip_prefix(VERB)
            .and_then(|rest| rest.strip_suffix(b"\0"));
        let names = names.context("the service does not know this request; restart it")?;
        let names: Vec<Name> = names.split(|&byte| byte == 0).map(Name::new).collect();
        ensure!(
            names.iter().all(|name| name.as_path().is_absolute()),
            "a path is not absolute"
        );
        Ok(Subject(names))
    }

    pub async fn answer(mut self, outcome: Result<Removed>) {
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        let json = serde_json::to_vec(&outcome).unwrap_or_default();
        let _the_client_has_gone = self.0.write_all(&json).await;
    }
}

/// Has the service forget `subject`. Returns `None` if none is running on `state`.
pub fn ask(state: &State, subject: &Subject) -> Result<Option<Removed>> {
    let mut stream = match with_address(state, |address| {
        std::os::unix::net::UnixStream::connect(address)
    }) {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::ConnectionRefused
            ) =>
        {
            return Ok(None);
        }
        stream => stream
            .with_context(|| format!("cannot use {}; run as root", state.folder().display()))?,
    };
    let names = subject.0.iter().flat_map(|name| [name.as_bytes(), b"\0"]);
    let request: Vec<u8> = [VERB].into_iter().chain(names).flatten().copied().collect();
    let mut answer = Vec::new();
    let outcome: Result<Removed, String> = (stream.write_all(&request))
        .and_then(|()| stream.shutdown(std::net::Shutdown::Write))
        .and_then(|()| stream.read_to_end(&mut answer))
        .and_then(|_| Ok(serde_json::from_slice(&answer)?))
        .context("the service gave no answer; run this again, as root")?;
    outcome.map(Some).map_err(|message| anyhow!(message))
}
