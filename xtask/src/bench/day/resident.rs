//! Keeps in memory the files that some commands read.
//!
//! They are locked, since some kernels reclaim idle pages by themselves. The whole image would
//! take longer to load than a day takes, and has more files than one process may map.

use std::fs;

use anyhow::Result;

use super::session::Session;

const LIST: &str = "tmp/files";

/// Paths in the image, one on each line.
pub struct Files(Vec<u8>);

impl Files {
    /// The files that `work` reads or creates, going by their access times.
    pub fn read_by(
        session: &mut Session,
        work: impl FnOnce(&mut Session) -> Result<()>,
    ) -> Result<Self> {
        session.run("mount -o remount,bind,strictatime /")?;
        // Earlier than now, since the first read may fall in the same clock tick.
        session.run("touch -d '1 second ago' /tmp/start")?;
        work(session)?;
        session.run(&format!("find / -xdev -type f -anewer /tmp/start >/{LIST}"))?;
        session.run("mount -o remount,bind,noatime /")?;
        Ok(Self(fs::read(session.path(LIST))?))
    }

    /// Loads all folders and inodes, and locks those of the files that exist until the session ends.
    pub fn lock(&self, session: &mut Session) -> Result<()> {
        fs::write(session.path(LIST), &self.0)?;
        session.run(&format!("vmtouch -qdlw -b /{LIST} && du -sx /"))
    }
}
