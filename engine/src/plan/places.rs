//! Where in a table each file is used, whatever the episode.

use crate::table::{FileId, Table};
use crate::tuning::learn::USUAL_STEP;

/// A step of a variant.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub episode: u32,
    pub variant: u32,
    pub step: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Uses {
    /// Its first step in the shortest variant that reads it, which has the least else in it.
    pub place: Option<Place>,
    /// The variants that have it, as a bit for each. Many variants share each bit.
    pub variants: u64,
}

/// For each file. `first_entry` says which entries stand for others.
pub fn uses(table: &Table, first_entry: impl Fn(FileId) -> FileId) -> Vec<Uses> {
    let mut variants = Vec::new();
    for (it, episode) in table.episodes.iter().zip(0..) {
        variants.extend((it.variants.iter().zip(0..)).map(|(it, at)| (&it.steps, episode, at)));
    }
    variants.sort_by_key(|(steps, ..)| steps.len());
    let mut uses = vec![Uses::default(); table.files.len()];
    for (number, (steps, episode, variant)) in variants.into_iter().enumerate() {
        for (it, step) in steps.iter().zip(0..) {
            if it.probability >= USUAL_STEP {
                let file = &mut uses[first_entry(it.file).index()];
                let place = it.action.reads().then_some(Place {
                    episode,
                    variant,
                    step,
                });
                file.place = file.place.or(place);
                file.variants |= 1 << (number % 64);
            }
        }
    }
    uses
}
