//! `auto`, our own.

pub(crate) mod habits;

use super::{Kind, Streams};

pub(super) const KIND: Kind = Kind {
    name: "auto",
    parameters: &[],
    build: |_, stream| Streams::boxed(habits::Habits::default(), stream),
};
