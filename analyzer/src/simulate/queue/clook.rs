//! The circular elevator: serve upwards from the last request, then return to the lowest.

use std::collections::BTreeMap;

use crate::simulate::request::{Queue, Request, Ticket};
use crate::simulate::units::FileKey;

type Place = (FileKey, u64, Ticket);

#[derive(Default)]
pub(super) struct Clook {
    waiting: BTreeMap<Place, Request>,
    head: Place,
}

impl Queue for Clook {
    fn push(&mut self, ticket: Ticket, request: Request) {
        self.waiting
            .insert((request.file, request.bytes.start, ticket), request);
    }

    fn pop(&mut self) -> Option<(Ticket, Request)> {
        let mut sweep = self.waiting.range(self.head..).chain(&self.waiting);
        self.head = *sweep.next()?.0;
        Some((self.head.2, self.waiting.remove(&self.head)?))
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Request> {
        let place = *self.waiting.keys().find(|place| place.2 == ticket)?;
        self.waiting.remove(&place)
    }
}
