//! Mounts that are undone when a test ends, however it ends.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::mount::{UnmountFlags, unmount};

use super::process::succeeds;

/// A mounted file system. Declare it after the scratch folder, so that it is dropped first.
pub struct Mount {
    path: PathBuf,
}

impl Mount {
    /// Runs `mount OPTIONS SOURCE AT`, and creates `at` first.
    #[track_caller]
    pub fn new(options: &[&str], source: impl AsRef<OsStr>, at: &Path) -> Self {
        fs::create_dir_all(at).unwrap();
        succeeds(Command::new("mount").args(options).arg(source).arg(at));
        Self {
            path: at.to_owned(),
        }
    }

    /// Makes a file system of `kind` in `AT.img`, and mounts it. The loop device goes with it.
    #[track_caller]
    pub fn image(kind: &str, mebibytes: u64, at: &Path) -> Self {
        let image = at.with_added_extension("img");
        File::create(&image)
            .unwrap()
            .set_len(mebibytes << 20)
            .unwrap();
        succeeds(Command::new(format!("mkfs.{kind}")).arg("-q").arg(&image));
        Self::new(&["-t", kind, "-o", "loop"], image, at)
    }

    /// Empties the cache of an [image](Self::image), which nobody may be using.
    #[track_caller]
    pub fn remount(&self) {
        succeeds(Command::new("umount").arg(&self.path));
        let image = self.path.with_added_extension("img");
        succeeds(
            Command::new("mount")
                .arg("-oloop")
                .args([&image, &self.path]),
        );
    }

    /// Changes an option of the file system, such as `ro`.
    #[track_caller]
    pub fn set_option(&self, option: &str) {
        let options = format!("-oremount,{option}");
        succeeds(Command::new("mount").arg(options).arg(&self.path));
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _unmounted_by_the_test = unmount(&self.path, UnmountFlags::DETACH);
    }
}
