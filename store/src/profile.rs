//! Profiles on disk: one JSON object, with the version of its format.

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use engine::Name;
use engine::profile::{NAMES, Profile};
use rustix::fs::OFlags;
use serde::{Deserialize, Serialize};

use crate::atomic;

/// Where `calibrate` writes profiles and the agent reads them.
pub const DEFAULT_FOLDER: &str = "/var/lib/forefetch/profiles";

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("unknown device '{0}'; use {names}, or a profile from `forefetch calibrate`", names = NAMES.join(", "))]
    Unknown(Name),
    #[error("cannot read the profile {0}: {1}")]
    Read(Name, io::Error),
    #[error("cannot write the profile {0}: {1}")]
    Write(Name, io::Error),
    #[error("{0} is not a usable device profile: {1}; `forefetch calibrate` writes one")]
    Invalid(Name, String),
    #[error("the profile {0} has format {1}, and this forefetch reads {VERSION}; upgrade it")]
    Newer(Name, u32),
}

#[derive(Deserialize)]
struct Header {
    version: u32,
}

#[derive(Serialize)]
struct Stored<'a> {
    version: u32,
    #[serde(flatten)]
    profile: &'a Profile,
}

/// What `--device` means: a built-in name, or else the path of a profile.
pub fn find(device: &Path) -> Result<Profile, Error> {
    match device.to_str().and_then(Profile::builtin) {
        Some(profile) => Ok(profile),
        None if matches!(device.try_exists(), Ok(false)) => Err(Error::Unknown(device.into())),
        None => load(device),
    }
}

/// Reads and checks the profile at `path`.
pub fn load(path: &Path) -> Result<Profile, Error> {
    let invalid = |problem: String| Error::Invalid(path.into(), problem);
    let bytes = read(path).map_err(|error| Error::Read(path.into(), error))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(invalid(format!("it is over {MAX_BYTES} bytes long")));
    }
    let text = str::from_utf8(&bytes).map_err(|_| invalid("it is not UTF-8".into()))?;
    let text = text.trim_start_matches('\u{feff}');
    let malformed = |error: serde_json::Error| invalid(Name::from(&*error.to_string()).to_string());
    let Header { version } = serde_json::from_str(text).map_err(malformed)?;
    if version > VERSION {
        return Err(Error::Newer(path.into(), version));
    }
    let profile: Profile = serde_json::from_str(text).map_err(malformed)?;
    profile.check().map_err(invalid)?;
    Ok(profile)
}

/// Every `*.json` in `folder`, in order of name. A folder that is not there holds none.
pub fn load_folder(folder: &Path) -> Vec<Result<Profile, Error>> {
    let entries = match fs::read_dir(folder) {
        Ok(entries) => entries,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Vec::new(),
        Err(error) => return vec![Err(Error::Read(folder.into(), error))],
    };
    let mut paths: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|ending| ending == "json"));
    paths.sort();
    paths.iter().map(|path| load(path)).collect()
}

/// Replaces `path` atomically.
pub fn save(profile: &Profile, path: &Path) -> Result<(), Error> {
    let invalid = |problem: String| Error::Invalid(path.into(), problem);
    profile.check().map_err(invalid)?;
    let stored = Stored {
        version: VERSION,
        profile,
    };
    let text = serde_json::to_string_pretty(&stored).map_err(|e| invalid(e.to_string()))?;
    atomic::write(path, (text + "\n").as_bytes(), 0o644)
        .map_err(|error| Error::Write(path.into(), error))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    // A FIFO in the agent's folder must not hold it up.
    let file = OpenOptions::new()
        .read(true)
        .custom_flags(OFlags::NONBLOCK.bits() as i32)
        .open(path)?;
    if !file.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("../fixtures/profile-v1.json");

    fn load(text: &str) -> Result<Profile, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        super::load(file.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_profile_of_the_first_format_still_opens() {
        let profile = load(FIXTURE).unwrap();
        assert_eq!(profile.latency_s, 0.012);
        assert_eq!(profile.mount_point, Some("/srv".into()));
        assert_eq!((profile.cache_segments, profile.depth()), (8, 4));
        assert_eq!(load(&format!("\u{feff}{FIXTURE}")), Ok(profile));
    }

    #[test]
    fn a_saved_profile_is_found_in_its_folder() {
        let folder = tempfile::tempdir().unwrap();
        let profile = load(FIXTURE).unwrap();
        super::save(&profile, &folder.path().join("srv.json")).unwrap();
        fs::write(folder.path().join("notes.txt"), "").unwrap();
        let found = super::load_folder(folder.path());
        assert!(matches!(&found[..], [Ok(only)] if *only == profile));
        assert!(super::load_folder(&folder.path().join("absent")).is_empty());
    }

    #[test]
    fn an_impossible_profile_is_refused_with_the_cause() {
        for (from, to, cause) in [
            ("0.012", "-1", "latency_s is -1"),
            ("150000000.0", "0", "bytes_per_s is 0"),
            ("\"version\": 1", "\"version\": 2", "upgrade"),
            ("\"overlap\"", "\"overlop\"", "missing field `overlap`"),
        ] {
            let error = load(&FIXTURE.replace(from, to)).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
        let error = super::find(Path::new("floppy")).unwrap_err().to_string();
        assert!(error.contains("hdd, network, local, ssd"), "{error}");
    }
}
