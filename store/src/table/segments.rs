//! The body of version 2, in which variants are made of shared segments.
//!
//! What is loaded of a file is stored once, in the order of first use, so the steps of a library
//! lie together whoever loads it. A variant names such stretches, and adds its own times and chances.

use engine::table::{Action, FileId, Micros, Step, Table};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Composition {
    /// Each as its first position among the shared steps, and its length.
    segments: Vec<(u32, u32)>,
    /// Each with the number of steps in a row that have it.
    probabilities: Vec<(f32, u32)>,
    /// From each step's due time to the next.
    intervals: Vec<i32>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Body {
    /// Its variants have no steps.
    table: Table,
    shared: Vec<(FileId, Action)>,
    /// For each variant, in order.
    compositions: Vec<Composition>,
    /// For each episode.
    users: Vec<u32>,
}

impl Body {
    pub fn of(table: &Table) -> Self {
        let mut body = Self {
            table: table.clone(),
            shared: Vec::new(),
            compositions: Vec::new(),
            users: table.episodes.iter().map(|it| it.user).collect(),
        };
        let mut positions: HashMap<(FileId, Action), u32> = HashMap::default();
        for variant in body
            .table
            .episodes
            .iter_mut()
            .flat_map(|it| &mut it.variants)
        {
            let (mut own, mut due) = (Composition::default(), 0);
            for step in std::mem::take(&mut variant.steps) {
                let position = *positions
                    .entry((step.file, step.action))
                    .or_insert_with_key(|key| {
                        body.shared.push(key.clone());
                        body.shared.len() as u32 - 1
                    });
                match own.segments.last_mut() {
                    Some((first, length)) if *first + *length == position => *length += 1,
                    _ => own.segments.push((position, 1)),
                }
                match own.probabilities.last_mut() {
                    Some((probability, count)) if *probability == step.probability => *count += 1,
                    _ => own.probabilities.push((step.probability, 1)),
                }
                let before = std::mem::replace(&mut due, step.due.0);
                own.intervals.push(due.wrapping_sub(before) as i32);
            }
            body.compositions.push(own);
        }
        body
    }

    /// Nothing, if the parts do not fit together.
    pub fn into_table(mut self) -> Option<Table> {
        (self.table.episodes.iter_mut().zip(self.users)).for_each(|(it, user)| it.user = user);
        let mut compositions = self.compositions.into_iter();
        for variant in self
            .table
            .episodes
            .iter_mut()
            .flat_map(|it| &mut it.variants)
        {
            let own = compositions.next()?;
            let mut positions = (own.segments.into_iter())
                .flat_map(|(first, length)| first as usize..first as usize + length as usize);
            let mut probabilities = (own.probabilities.into_iter())
                .flat_map(|(probability, count)| std::iter::repeat_n(probability, count as usize));
            let mut due = 0_u32;
            variant.steps.reserve_exact(own.intervals.len());
            for interval in own.intervals {
                let (file, action) = self.shared.get(positions.next()?)?.clone();
                due = due.wrapping_add_signed(interval);
                variant.steps.push(Step {
                    file,
                    action,
                    probability: probabilities.next()?,
                    due: Micros(due),
                });
            }
        }
        Some(self.table)
    }
}
