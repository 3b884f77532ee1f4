//! What a queue tells its owner of a command's outcome.

use std::time::Duration;

use crate::budget::Grant;
use crate::schedule::command::Answer;
use crate::schedule::job::PredictionId;
use crate::{Name, PageSet};

/// Pages that have been asked of the device.
#[derive(Debug)]
pub struct Fetched {
    pub prediction: PredictionId,
    pub path: Name,
    pub pages: PageSet,
    pub due_ns: i64,
    pub grant: Grant,
    /// Their share of the device's time for the request, and its time for each of their bytes.
    pub request_s: f64,
    pub byte_s: f64,
}

/// What one open has shown.
#[derive(Clone, Copy, Debug, Default)]
pub struct Check {
    /// About how long a program would wait for what was found missing.
    pub missing_s: f64,
    /// So much was missing that the rest of the prediction probably is too.
    pub is_cold: bool,
    /// The file is the trigger, and as it was learned.
    pub is_verified: bool,
    pub processor_time: Duration,
}

impl Check {
    /// For a planner that runs without a queue, and takes every file to be missing.
    pub const COLD: Self = Self {
        missing_s: f64::INFINITY,
        is_cold: true,
        is_verified: false,
        processor_time: Duration::ZERO,
    };
}

/// What the queue's owner has to account for.
#[derive(Debug)]
pub enum Report {
    Fetched(Fetched),
    /// The pages of this file that the command fetched have arrived.
    Arrived(Name),
    Checked(PredictionId, Check),
    /// Looking this path up would have taken a program about so many requests, and has taken so
    /// many seconds of the device.
    LookedUp(PredictionId, Name, u64, f64),
    Answered(PredictionId, Answer),
    /// So many bytes between files were read, to make one request of both.
    Bridged(PredictionId, u64),
    /// A file has gone, changed its size, or become something else.
    Stale,
    /// A file has this size, and was learned at another.
    Resized(PredictionId, Name, u64),
    /// An inode number has led to an old copy of a file, such as that of the previous image.
    OldCopy(PredictionId),
}
