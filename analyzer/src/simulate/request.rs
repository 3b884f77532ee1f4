//! A request to the simulated device.

use std::ops::Range;

use super::units::FileKey;

/// Names a request. Tickets rise in the order of submission.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(pub u64);

impl Ticket {
    pub fn up_to(self, end: Self) -> impl Iterator<Item = Self> {
        (self.0..end.0).map(Self)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub file: FileKey,
    pub bytes: Range<u64>,
    /// Whether a program asked for it, as opposed to a prefetcher.
    pub urgent: bool,
}

/// The requests that wait for a device.
pub(crate) trait Queue: Send {
    fn push(&mut self, ticket: Ticket, request: Request);
    /// The request to serve next.
    fn pop(&mut self) -> Option<(Ticket, Request)>;
    /// Takes a request out of turn, if it is waiting here.
    fn remove(&mut self, ticket: Ticket) -> Option<Request>;
}
