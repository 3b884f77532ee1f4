//! What a probe watches, and how that is put to the kernel.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use probe_ebpf::place;
use procfs::process::Process;

use super::Error;
use crate::privacy::unless_hung;

/// A key holds the folder, a slash and a NUL, and a longer path must not look like it once cut.
const LONGEST_UNDER: usize = place::KEY_BYTES - 3;

/// What to watch. An event must meet every condition given; the default is the whole machine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// Only paths in one of these folders, which need not exist or be mounted yet. Forks and exits
    /// are then those of processes that have used such a path, and of their descendants.
    pub under: Vec<PathBuf>,
    /// Only processes in this cgroup or below it: a folder of a mounted hierarchy, v1 or v2.
    pub cgroup: Option<PathBuf>,
    /// Only what [`Probe::spawn`](super::Probe::spawn) starts, and its descendants.
    pub descendants_only: bool,
}

impl Scope {
    /// The contents of the `UNDER` map; see [`place`].
    pub(super) fn prefixes(&self) -> Result<BTreeMap<Vec<u8>, u64>, Error> {
        let mut folders = Vec::new();
        for path in &self.under {
            let spellings = spellings(path).map_err(|reason| Error::Under {
                path: path.as_path().into(),
                reason,
            })?;
            if spellings
                .iter()
                .any(|it| it.as_os_str().len() > LONGEST_UNDER)
            {
                return Err(Error::UnderTooLong {
                    path: path.as_path().into(),
                    limit: LONGEST_UNDER,
                });
            }
            folders.extend(spellings);
        }
        let mut prefixes = BTreeMap::new();
        for folder in &folders {
            prefixes.insert(key(folder, b"/"), place::INSIDE);
            let outside = |above: &&Path| !folders.iter().any(|other| above.starts_with(other));
            let above = folder.ancestors().filter(outside);
            prefixes.extend(above.map(|above| (key(above, b"/\0"), place::ABOVE)));
        }
        Ok(prefixes)
    }

    /// The id of the cgroup and of its hierarchy, or zeros.
    pub(super) fn cgroup_ids(&self) -> Result<(u64, u32), Error> {
        let Some(path) = &self.cgroup else {
            return Ok((0, 0));
        };
        cgroup_ids(path).map_err(|reason| Error::Cgroup {
            path: path.as_path().into(),
            reason: reason.to_string(),
        })
    }
}

fn key(folder: &Path, ending: &[u8]) -> Vec<u8> {
    let bytes = folder.as_os_str().as_bytes();
    [bytes.strip_suffix(b"/").unwrap_or(bytes), ending].concat()
}

/// The folder as opens resolve it, and as failed opens and lookups may spell it.
fn spellings(path: &Path) -> io::Result<[PathBuf; 2]> {
    let given: PathBuf = std::path::absolute(path)?.components().collect();
    let own = given.clone();
    let resolved = unless_hung(&given, move || resolve(&own)).unwrap_or_else(|| {
        log::warn!(
            "the server of {} does not answer; its links are not followed",
            given.display()
        );
        Ok(given.clone())
    })?;
    let goes_up = given.components().any(|it| it == Component::ParentDir);
    Ok([if goes_up { resolved.clone() } else { given }, resolved])
}

fn resolve(given: &Path) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in given.components() {
        resolved.push(component);
        match resolved.canonicalize() {
            Ok(real) => resolved = real,
            // What does not exist yet stands as it is spelled.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                if component == Component::ParentDir {
                    return Err(error);
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(resolved)
}

fn cgroup_ids(path: &Path) -> Result<(u64, u32), Box<dyn std::error::Error>> {
    let folder = std::fs::metadata(path)?;
    let process = Process::myself()?;
    let device = folder.dev();
    let device = format!("{}:{}", libc::major(device), libc::minor(device));
    let mut mounts = process.mountinfo()?.into_iter();
    let mount = mounts.find(|mount| folder.is_dir() && mount.majmin == device);
    let hierarchy = match mount {
        Some(mount) if mount.fs_type == "cgroup2" => 0,
        Some(mount) if mount.fs_type == "cgroup" => {
            let mounted = |controller: &String| match controller.strip_prefix("name=") {
                Some(name) => mount.super_options.get("name") == Some(&Some(name.into())),
                None => mount.super_options.contains_key(controller),
            };
            let mut hierarchies = process.cgroups()?.into_iter();
            let found = hierarchies.find(|it| it.controllers.iter().any(mounted));
            found.ok_or("its hierarchy is unknown")?.hierarchy
        }
        _ => return Err("not a cgroup".into()),
    };
    Ok((folder.ino(), hierarchy))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn under(paths: &[&str]) -> Result<BTreeMap<Vec<u8>, u64>, Error> {
        let under = paths.iter().map(PathBuf::from).collect();
        let scope = Scope {
            under,
            ..Scope::default()
        };
        scope.prefixes()
    }

    #[test]
    fn a_folder_between_two_watched_ones_is_not_merely_above() {
        let expected = [
            (&b"/\0"[..], place::ABOVE),
            (b"/no-such/", place::INSIDE),
            (b"/no-such/b/c/", place::INSIDE),
        ];
        let expected = expected.map(|(key, place)| (key.to_vec(), place));
        assert_eq!(
            under(&["/no-such//", "/no-such/./b/c"]).unwrap(),
            expected.into()
        );
    }

    #[test]
    fn a_folder_that_is_too_long_for_the_kernel_is_refused() {
        let error = under(&["/no-such".repeat(40).as_str()]).unwrap_err();
        assert!(
            error.to_string().contains("longer than 253 bytes"),
            "{error}"
        );
    }

    #[test]
    fn a_folder_that_is_no_cgroup_is_refused() {
        let error = cgroup_ids(Path::new("/proc")).unwrap_err();
        assert_eq!(error.to_string(), "not a cgroup");
    }
}
