//! Temporary folders.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use tempfile::TempDir;

/// A folder that is removed afterwards. It lies on a disk, and its path has no links in it.
pub fn scratch() -> TempDir {
    let parent = std::env::var_os("FOREFETCH_SCRATCH");
    let parent = parent.map_or(env!("CARGO_TARGET_TMPDIR").into(), PathBuf::from);
    std::fs::create_dir_all(&parent).unwrap();
    TempDir::with_prefix_in("test-", parent.canonicalize().unwrap()).unwrap()
}

/// A folder that every user can reach, and whose path is short enough for a socket's address.
pub fn socket_folder() -> TempDir {
    let folder = TempDir::with_prefix_in("test-", "/tmp").unwrap();
    std::fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    folder
}
