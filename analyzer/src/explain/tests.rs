use engine::Pages;

use super::*;

const PYTHON: FileId = FileId(0);
const LIBRARY: FileId = FileId(1);
const RARE: FileId = FileId(2);
const USUAL: FileId = FileId(3);

fn read(file: FileId, first_page: u32) -> Step {
    Step {
        file,
        action: Action::Read([Pages::new(first_page, first_page + 2)].into()),
        probability: 0.5,
        due: Micros(file.0 * 1000),
    }
}

fn table() -> Table {
    let variant = |weight, script, followers| table::Variant {
        weight,
        seen_ns: Default::default(),
        steps: vec![read(LIBRARY, 0), read(script, 0), read(LIBRARY, 1)],
        followers,
    };
    let then_usual = table::Follower {
        episode: 0,
        variant: 1,
        probability: 0.9,
        after: Micros(2_000_000),
    };
    Table {
        files: ["/python", "/library", "/rare.py", "/usual.py"]
            .map(|path| table::File {
                path: path.into(),
                version: None,
                inode: None,
            })
            .into(),
        rules: vec![table::Rule {
            context: vec![USUAL, RARE],
            steps: vec![read(LIBRARY, 0)],
        }],
        episodes: vec![table::Episode {
            start: Start::Launch,
            user: 0,
            triggers: vec![PYTHON],
            variants: vec![
                variant(1.0, RARE, vec![then_usual]),
                variant(3.0, USUAL, Vec::new()),
            ],
        }],
        ..Table::default()
    }
}

#[test]
fn a_program_is_explained_by_its_variants_and_what_tells_them_apart() {
    let found = explain(&table(), PYTHON, 10);
    let [usual, rare] = &found.episodes[0].variants[..] else {
        panic!("{found:?}")
    };
    assert_eq!(
        (usual.probability, &usual.signs[..]),
        (0.75, &["/usual.py".into()][..])
    );
    let files: Vec<_> = usual
        .files
        .iter()
        .map(|file| (file.bytes, file.shared))
        .collect();
    assert_eq!(files, [(Some(3 * 4096), 1.0), (Some(2 * 4096), 0.75)]);
    assert_eq!(
        (&rare.followers[0].signs, rare.followers[0].after_s),
        (&usual.signs, 2.0)
    );
    assert!(found.fetched_by.is_empty() && found.rules.is_empty());
}

#[test]
fn a_script_is_explained_by_the_variant_that_it_selects_and_by_its_rules() {
    let found = explain(&table(), RARE, 10);
    let selected = &found.selects[0].variants;
    assert_eq!(
        (selected.len(), &selected[0].files[0].path),
        (1, &"/rare.py".into())
    );
    assert_eq!(
        found.rules[0].context,
        ["/usual.py".into(), "/rare.py".into()]
    );
    assert_eq!(found.fetched_by[0].probability, 0.25 * 0.5);
}

#[test]
fn a_shared_file_selects_nothing_and_names_all_that_fetch_it() {
    let found = explain(&table(), LIBRARY, 1);
    assert!(found.selects.is_empty());
    assert_eq!((found.fetched_by_count, found.fetched_by.len()), (2, 1));
}
