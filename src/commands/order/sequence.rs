//! One order for all that a table has learned.

use std::collections::HashSet;

use engine::Name;
use engine::table::{Step, Table, Variant};
use engine::tuning::schedule::LEAST_PROBABILITY;

/// The files that are read: at boot, by each program from the most used down, and after rules.
/// Those that are too seldom needed to be prefetched come last.
pub fn files(table: &Table) -> Vec<Name> {
    let mut variants: Vec<&Variant> = (table.episodes.iter().flat_map(|it| &it.variants)).collect();
    // A program's steps include its children's, which must not be taken out of their midst.
    variants.sort_by(|a, b| {
        let by_weight = b.weight.round().total_cmp(&a.weight.round());
        by_weight.then(b.steps.len().cmp(&a.steps.len()))
    });
    let steps = (table.startup.iter())
        .chain(variants.into_iter().flat_map(|it| &it.steps))
        .chain(table.rules.iter().flat_map(|it| &it.steps));
    let mut reads: Vec<&Step> = steps.filter(|it| it.action.reads()).collect();
    reads.sort_by_key(|it| it.probability < LEAST_PROBABILITY);
    distinct(reads.iter().map(|it| table.file(it.file).path.clone()))
}

/// Each name where it first occurs.
pub fn distinct(names: impl Iterator<Item = Name>) -> Vec<Name> {
    let mut seen: HashSet<Name> = HashSet::new();
    names.filter(|name| seen.insert(name.clone())).collect()
}

#[cfg(test)]
mod tests {
    use engine::table::{Action, Episode, File, FileId, Micros, Start};

    use super::*;

    #[test]
    fn the_boot_comes_first_then_the_most_used_program_and_unlikely_files_last() {
        let names = [
            "/rare",
            "/unlikely",
            "/common",
            "/shared",
            "/boot",
            "/absent",
        ];
        let step = |file: u32| Step {
            file: FileId(file),
            action: if file == 5 {
                Action::LookUp
            } else {
                Action::ReadAll
            },
            probability: if file == 1 { 0.1 } else { 1.0 },
            due: Micros(0),
        };
        let episode = |weight: f32, files: [u32; 3]| Episode {
            start: Start::Launch,
            user: 0,
            triggers: vec![FileId(files[0])],
            variants: vec![Variant {
                weight,
                seen_ns: 0,
                steps: files.map(step).into(),
                followers: Vec::new(),
            }],
        };
        let table = Table {
            files: names.map(|it| File::unversioned(it.into())).into(),
            episodes: vec![episode(1.0, [0, 3, 5]), episode(9.0, [2, 1, 3])],
            startup: vec![step(4)],
            ..Table::default()
        };
        let expected = ["/boot", "/common", "/shared", "/rare", "/unlikely"];
        assert_eq!(files(&table), expected.map(Name::from));
    }
}
