//! What the model is asked about.

use serde::Serialize;

use crate::simulate::Discipline;

/// How files lie on the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Layout {
    /// In one piece, as on ext4 and xfs.
    Extents,
    /// In clusters of 64 KiB, with indirect blocks after the first 96 KiB.
    Ffs,
}

/// Streams that each read a file of their own from start to end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Workload {
    pub file_bytes: u64,
    /// What each read call asks for.
    pub request_bytes: u64,
    pub streams: u32,
    /// The computation between two calls.
    pub compute_s: f64,
    pub scheduler: Discipline,
    pub layout: Layout,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            file_bytes: 64 << 20,
            request_bytes: 64 << 10,
            streams: 1,
            compute_s: 0.0,
            scheduler: Discipline::Clook,
            layout: Layout::Extents,
        }
    }
}

impl Workload {
    pub(super) fn check(&self) -> Result<(), &'static str> {
        if self.file_bytes == 0 || self.request_bytes == 0 {
            return Err("a file and a request need at least one byte; give a larger size");
        }
        if self.request_bytes > self.file_bytes {
            return Err("the request is larger than the file; lower the one or raise the other");
        }
        if self.streams == 0 {
            return Err("there must be at least one stream");
        }
        Ok(())
    }
}
