//! `first-successor` predicts the first file that ever followed this one.
//!
//! Shah, Pâris, Amer and Long, "Identifying Stable File Access Patterns".

use super::successor::{self, Choice};
use super::{Key, Kind};

pub(super) const KIND: Kind = Kind {
    name: "first-successor",
    parameters: &[],
    build: |_, stream| successor::model(First, stream),
};

struct First;

impl Choice for First {
    type Memory = ();

    fn choose(&self, (): &mut (), current: Option<Key>, next: Key) -> Option<Key> {
        current.or(Some(next))
    }
}
