//! First come, first served.

use std::collections::VecDeque;

use crate::simulate::request::{Queue, Request, Ticket};

#[derive(Default)]
pub(super) struct Fcfs(VecDeque<(Ticket, Request)>);

impl Queue for Fcfs {
    fn push(&mut self, ticket: Ticket, request: Request) {
        self.0.push_back((ticket, request));
    }

    fn pop(&mut self) -> Option<(Ticket, Request)> {
        self.0.pop_front()
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Request> {
        let at = self.0.iter().position(|(other, _)| *other == ticket)?;
        self.0.remove(at).map(|(_, request)| request)
    }
}
