//! `fss` predicts, for ever, the first file to have followed this one `m` times in a row.
//!
//! The First Stable Successor of Shah et al., "Identifying Stable File Access Patterns".

use super::successor::{self, Choice, Streak};
use super::{Key, Kind, Parameter};

pub(super) const KIND: Kind = Kind {
    name: "fss",
    parameters: &[Parameter::count("m", 8, 1_000_000)],
    build: |setting, stream| successor::model(FirstStable(setting.value("m") as u32), stream),
};

pub(crate) struct FirstStable(pub u32);

impl Choice for FirstStable {
    type Memory = Streak;

    fn choose(&self, streak: &mut Streak, current: Option<Key>, next: Key) -> Option<Key> {
        current.or_else(|| (streak.extend(next) >= self.0).then_some(next))
    }
}
