//! The things that forefetch does for a program. Each has its own account of cost and gain.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    /// The episode of a program that starts.
    Launches,
    /// That of a running program which sets to work after a silence.
    Bursts,
    /// The launch that tends to follow the one that just ran.
    Followers,
    /// What follows a rule's context.
    Rules,
    /// What a file has brought with it before, in whichever program.
    Segments,
    /// The next entries of a folder that a process works through.
    Scans,
    /// The libraries of a program that starts for the first time.
    Linker,
    /// What comes next in a large file that a process reads in order, or at a fixed stride.
    Streams,
    /// Finding out that the files of an episode are cached.
    Checking,
    /// Following a program through the whole probe.
    Watching,
    /// Training on what has been recorded.
    Learning,
}

impl Source {
    pub const ALL: [Self; 11] = [
        Self::Launches,
        Self::Bursts,
        Self::Followers,
        Self::Rules,
        Self::Segments,
        Self::Scans,
        Self::Linker,
        Self::Streams,
        Self::Checking,
        Self::Watching,
        Self::Learning,
    ];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn is_episode(self) -> bool {
        matches!(self, Self::Launches | Self::Bursts)
    }

    /// Whether it is for a program that has not started, so that nobody is waiting yet.
    pub fn is_early(self) -> bool {
        self == Self::Followers
    }

    /// Whether it follows a process that no episode foresees.
    pub(crate) fn is_readahead(self) -> bool {
        matches!(
            self,
            Self::Segments | Self::Scans | Self::Linker | Self::Streams
        )
    }

    /// Whether it makes predictions. The others only take processor time, for their sake.
    pub fn fetches(self) -> bool {
        self < Self::Checking
    }

    /// Whether it is taken to be cached until its samples show otherwise.
    pub(crate) fn is_sampled(self) -> bool {
        self.is_episode() || self.is_early()
    }
}
