//! `noah` predicts the latest file to have followed this one `m` times in a row.
//!
//! Amer and Long's Stable Successor, as in Shah et al., "Identifying Stable File Access Patterns".

use super::successor::{self, Choice, Streak};
use super::{Key, Kind, Parameter};

pub(super) const KIND: Kind = Kind {
    name: "noah",
    parameters: &[Parameter::count("m", 2, 1_000_000)],
    build: |setting, stream| successor::model(Noah(setting.value("m") as u32), stream),
};

struct Noah(u32);

impl Choice for Noah {
    type Memory = Streak;

    fn choose(&self, streak: &mut Streak, current: Option<Key>, next: Key) -> Option<Key> {
        (streak.extend(next) >= self.0).then_some(next).or(current)
    }
}
