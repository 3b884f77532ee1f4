//! Owns the socket's file, and gives each connection a thread of its own.

use std::fs::{self, DirBuilder, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fetch::{lock, privileges};
use foldhash::HashMap;
use rustix::io::Errno;
use rustix::net::Shutdown;

use super::forget::Handler;
use super::session;
use crate::remote::Remote;

/// The connections that one user may have open, and that all but root may have together.
const PER_USER: usize = 64;
const FOR_ALL_USERS: usize = 512;
const FOR_ROOT: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("cannot listen on {}: {cause}; choose another path with --socket", path.display())]
    Bind { path: PathBuf, cause: io::Error },
    #[error("another agent is listening on {}; stop it, or choose another path with --socket", .0.display())]
    Running(PathBuf),
}

/// A bound socket. Dropping it removes its file.
pub struct Listener {
    socket: Arc<UnixListener>,
    path: PathBuf,
}

/// A socket that is being served, until this is dropped.
pub struct Server {
    _listener: Listener,
}

impl Listener {
    /// Takes the place of a socket that a killed agent left behind, but of nothing else.
    pub fn bind(path: PathBuf) -> Result<Self, ListenError> {
        if UnixStream::connect(&path).is_ok() {
            return Err(ListenError::Running(path));
        }
        match bind_afresh(&path) {
            Ok(socket) => Ok(Self {
                socket: Arc::new(socket),
                path,
            }),
            Err(cause) => Err(ListenError::Bind { path, cause }),
        }
    }

    pub fn serve(self, remote: Remote, forget: Option<Handler>) -> io::Result<Server> {
        let socket = Arc::clone(&self.socket);
        std::thread::Builder::new()
            .name("forefetch-serve".into())
            .spawn(move || accept(&socket, &remote, forget.map(Arc::new)))?;
        Ok(Server { _listener: self })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        // This ends the thread that waits in `accept`.
        let _ = rustix::net::shutdown(&self.socket, Shutdown::Both);
    }
}

fn bind_afresh(path: &Path) -> io::Result<UnixListener> {
    if let Some(folder) = path.parent() {
        DirBuilder::new()
            .recursive(true)
            .mode(0o755)
            .create(folder)?;
    }
    match fs::symlink_metadata(path) {
        Ok(old) if old.file_type().is_socket() => fs::remove_file(path)?,
        Ok(_) => return Err(io::Error::other("it exists and is not a socket")),
        Err(_) => {}
    }
    let socket = UnixListener::bind(path)?;
    // Anybody may ask; each request checks who is asking.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(socket)
}

fn accept(socket: &UnixListener, remote: &Remote, forget: Option<Arc<Handler>>) {
    // A stream of hints starts workers.
    privileges::keep(privileges::FETCHING);
    let connections = Arc::default();
    loop {
        let stream = match socket.accept() {
            Ok((stream, _)) => stream,
            Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => return,
            // Out of descriptors or memory, for now.
            Err(_) => {
                std::thread::sleep(Duration::from_millis(50));
                continue;
            }
        };
        let Ok(peer) = rustix::net::sockopt::socket_peercred(&stream) else {
            continue;
        };
        let Some(permit) = Permit::take(&connections, fetch::account_of(peer)) else {
            session::refuse(&stream, "too many connections; close some and try again");
            continue;
        };
        let (remote, forget) = (remote.clone(), forget.clone());
        let _dropped_if_no_thread = std::thread::Builder::new()
            .name("forefetch-peer".into())
            .spawn(move || {
                session::serve(stream, peer, &remote, forget.as_deref());
                drop(permit);
            });
    }
}

/// Open connections, by user.
type Connections = Arc<Mutex<HashMap<u32, usize>>>;

/// Counts one connection against its user's limit, until it is dropped.
struct Permit {
    connections: Connections,
    uid: u32,
}

impl Permit {
    fn take(connections: &Connections, uid: u32) -> Option<Self> {
        let mut counts = lock(connections);
        let by_users: usize = counts
            .iter()
            .filter(|&(&uid, _)| uid != 0)
            .map(|(_, count)| count)
            .sum();
        let own = counts.get(&uid).copied().unwrap_or(0);
        let has_room = if uid == 0 {
            own < FOR_ROOT
        } else {
            own < PER_USER && by_users < FOR_ALL_USERS
        };
        has_room.then(|| {
            counts.insert(uid, own + 1);
            Self {
                connections: Arc::clone(connections),
                uid,
            }
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut counts = lock(&self.connections);
        counts.retain(|&uid, count| {
            *count -= usize::from(uid == self.uid);
            *count > 0
        });
    }
}
