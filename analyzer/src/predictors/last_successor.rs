//! `last-successor` predicts the file that followed this one last time.
//!
//! Lei and Duchamp's predictor, as Shah et al. give it in "Identifying Stable File Access Patterns".

use super::successor::{self, Choice};
use super::{Key, Kind};

pub(super) const KIND: Kind = Kind {
    name: "last-successor",
    parameters: &[],
    build: |_, stream| successor::model(Last, stream),
};

struct Last;

impl Choice for Last {
    type Memory = ();

    fn choose(&self, (): &mut (), _: Option<Key>, next: Key) -> Option<Key> {
        Some(next)
    }
}
