//! `recent-popularity` predicts the commonest of this file's last `n` successors, if it has `k`
//! of them. Ties go to the most recent.
//!
//! Amer, Long, Pâris and Burns, as in Shah et al., "Identifying Stable File Access Patterns".

use std::collections::VecDeque;

use super::successor::{self, Choice};
use super::{Key, Kind, Parameter};

pub(super) const KIND: Kind = Kind {
    name: "recent-popularity",
    parameters: &[
        Parameter::count("k", 2, 64).at_most("n"),
        Parameter::count("n", 4, 64),
    ],
    build: |setting, stream| {
        let (k, n) = (setting.value("k") as usize, setting.value("n") as usize);
        successor::model(Popular { k, n }, stream)
    },
};

struct Popular {
    k: usize,
    n: usize,
}

impl Choice for Popular {
    type Memory = VecDeque<Key>;

    fn choose(&self, latest: &mut VecDeque<Key>, _: Option<Key>, next: Key) -> Option<Key> {
        if latest.len() == self.n {
            latest.pop_front();
        }
        latest.push_back(next);
        let votes = |file: &Key| latest.iter().filter(|other| *other == file).count();
        // Of equal maxima the last wins, which is the most recent.
        let best = latest.iter().copied().max_by_key(votes);
        best.filter(|file| votes(file) >= self.k)
    }

    fn extra_bytes(&self) -> usize {
        self.n * size_of::<Key>()
    }
}
