//! One writer to a folder.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::{Duration, Instant};

use super::Error;

/// A writer that was killed a moment ago holds its lock until the kernel has cleared it away.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// The right to change a folder.
pub struct Lock(File);

impl Lock {
    pub fn take(folder: &Path) -> Result<Self, Error> {
        let file = File::open(folder).map_err(|cause| Error::write(folder, cause))?;
        let start = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(cause)) => return Err(Error::write(folder, cause)),
                Err(_) if start.elapsed() > LOCK_TIMEOUT => {
                    return Err(Error::Busy(folder.to_owned()));
                }
                Err(_) => std::thread::sleep(Duration::from_millis(20)),
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that has yet to exec shares the descriptor.
        let _closed_anyway = self.0.unlock();
    }
}
