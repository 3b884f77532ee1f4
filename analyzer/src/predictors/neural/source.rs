//! The sources of candidates, numbered so that each has inputs of its own in the network.

/// The contexts that are the latest files and nothing else come first, shortest first.
pub(super) const ORDERS: [usize; 6] = [1, 2, 3, 5, 9, 16];
pub(super) const WHOLE_RUN: usize = ORDERS.len();
pub(super) const IN_PROGRAM: usize = WHOLE_RUN + 1;
pub(super) const CONTEXTS: usize = IN_PROGRAM + 18;
/// How many earlier files are asked for a follower that has yet to come.
pub(super) const PENDING: usize = 3;
/// For each of a process's two trackers: the next file, the one after it, and the next that the
/// process has yet to open.
const REPLAYS: usize = 3 * 2;
/// The first half start from the process's own past, the rest from the processes around it.
pub(super) const SIMILAR_NAMES: usize = 10;
pub(super) const SOURCES: usize = CONTEXTS + PENDING + REPLAYS + SIMILAR_NAMES;

#[derive(Clone, Copy)]
pub(super) enum CandidateSource {
    Context(usize),
    Pending(usize),
    Replay(usize),
    SimilarName(usize),
}

impl CandidateSource {
    pub fn index(self) -> usize {
        match self {
            Self::Context(nth) => nth,
            Self::Pending(nth) => CONTEXTS + nth,
            Self::Replay(nth) => CONTEXTS + PENDING + nth,
            Self::SimilarName(nth) => CONTEXTS + PENDING + REPLAYS + nth,
        }
    }
}
